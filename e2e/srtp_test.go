package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
	"holdfast/internal/voice/protect"
)

func encrypting(suite sdes.Suite) radioOption { return func(c *radio.Config) { c.SRTP = suite } }

var inlineKey = regexp.MustCompile(`inline:([A-Za-z0-9+/]{30,})`)

// keysSeen returns the keys in the SIP that a device on UDP has sent and received.
func (d *device) keysSeen() (keys []string) {
	for _, datagram := range d.traffic() {
		for _, found := range inlineKey.FindAllSubmatch(datagram.Data, -1) {
			keys = append(keys, string(found[1]))
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// requireFreshKeystreams requires that no two packets which a device was sent share an SSRC and a sequence number, and that
// none has a talker's SSRC or words. It returns how many SSRCs there were. No test sends enough for a number to roll over.
func (l leg) requireFreshKeystreams(talker leg) int {
	l.tc.t.Helper()
	used, sources := map[string]bool{}, map[uint32]bool{}
	for _, d := range l.traffic() {
		if !d.Received || d.Channel != radio.RTP {
			continue
		}
		index := string(d.Data[2:4]) + string(d.Data[8:rtpHeader])
		require.False(l.tc.t, used[index], "a keystream was used twice")
		require.NotContains(l.tc.t, string(d.Data), nameOf(talker.User())+" 1")
		used[index], sources[binary.BigEndian.Uint32(d.Data[8:])] = true, true
	}
	require.NotContains(l.tc.t, sources, talker.SSRC())
	return len(sources)
}

func TestEncryptedAndClearLegsShareACallThroughEveryKindOfTakeover(t *testing.T) {
	tc := start(t, 3, withFlags("--rebalance-after", "1s"))
	talker := tc.register(ann, tc.Nodes[0], encrypting(sdes.AES128CM80)).join(fire)
	secure := tc.register(bob, tc.Nodes[1], encrypting(sdes.AES256GCM)).join(fire)
	plain := tc.register(cat, tc.Nodes[2]).join(fire)
	talkInTurn(plain, secure, talker)
	speech := talker.takeFloor()
	speech.reaches(secure, plain)
	taken := secure.awaitFloor(floormsg.Taken)
	assert.Equal(t, secure.heard(ann)[0].SSRC, taken.TalkerSSRC)

	frozen := tc.leader() // When it runs again, it may send beside its successor for a moment.
	frozen.Stop()
	secure.await("another relay", func(s radio.State) bool { return !tc.owns(frozen, s.Media) })
	speech.reaches(secure, plain)
	frozen.Continue()
	tc.must(tc.AwaitReady(tc.ctx))

	backup := filepath.Join(t.TempDir(), "backup")
	tc.operate(tc.Nodes[0], "backup", backup)
	speech.reaches(secure, plain)
	tc.killAll()
	keys := slices.Concat(talker.keysSeen(), secure.keysSeen())
	require.Len(t, keys, 4, "each leg keeps its two keys")
	for _, root := range []string{backup, tc.Nodes[0].Dir(), tc.Nodes[1].Dir(), tc.Nodes[2].Dir()} {
		requireNoneIn(t, root, keys)
	}

	tc.rebuildFrom(backup) // Its records are now as they were before the last words.
	tc.leader()
	speech.stop()
	talkInTurn(talker, secure, plain)
	assert.GreaterOrEqual(t, secure.requireFreshKeystreams(talker), 3)
}

func requireNoneIn(t *testing.T, root string, keys []string) {
	require.NoError(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(path)
		for _, key := range keys {
			require.False(t, bytes.Contains(content, []byte(key)), "%s has a key", path)
		}
		return err
	}))
}

func TestKeysOutliveAChangeOfTheSecretAndAreReplacedIfItIsLost(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	legs := []leg{tc.register(ann, n, encrypting(sdes.AES128CM80)).join(fire), tc.register(bob, n, encrypting(sdes.AES128GCM)).join(fire)}
	args := n.Args()
	first := args[slices.Index(args, "--secret-file")+1]
	second, third := tc.file("second", strings.Repeat("second", 8)), tc.file("third", strings.Repeat("third", 8))
	for i, flags := range [][]string{
		{"--secret-file", second, "--previous-secret-file", first}, {"--secret-file", second}, {"--secret-file", third},
	} {
		tc.must(n.Terminate(tc.ctx))
		n.Flags, tc.Token = flags, strings.TrimSpace(tc.holdfast("token", "--secret-file", flags[1]))
		tc.restart(n)
		tc.session(n)
		talkInTurn(legs...)
		require.Len(t, legs[0].keysSeen(), []int{2, 2, 3}[i])
	}
}

func TestRequiredEncryptionRefusesClearVoiceButNeverTheAlarm(t *testing.T) {
	tc := start(t, 1, withTLS, withSettings(map[string]any{"media_encryption": "required"}))
	n := tc.Nodes[0]
	member, unsafe := tc.registerSecurely(ann, n, encrypting(sdes.AES256GCM), autoAnswer), tc.register(bob, n, encrypting(sdes.AES128CM80))
	caller := tc.registerSecurely(cat, n, encrypting(sdes.AES128CM80))
	tc.must(errors.Join(member.Affiliate(tc.ctx, fire), unsafe.Affiliate(tc.ctx, fire)))

	_, err := unsafe.Join(tc.ctx, fire)
	assert.Contains(t, tc.refusal(err, 488).Header("Warning"), "SRTP keys need SIP over TLS")
	_, err = caller.CallUser(tc.ctx, bob)
	assert.Contains(t, tc.refusal(err, 480).Header("Warning"), "not reached by TLS")
	_, err = tc.registerSecurely(dan, n).Join(tc.ctx, harbour, radio.Emergency())
	assert.Contains(t, tc.refusal(err, 488).Header("Warning"), "the SDP has no SRTP")
	assert.True(t, tc.group(n, harbour).Emergency)

	calling, called := caller.join(fire, radio.Emergency()), member.awaitInvite()
	called.await("news of the floor", func(s radio.State) bool { return s.Floor == radio.FloorIdle })
	talkInTurn(calling, called)
	unsafe.awaitMessage(func(info *model.Info) bool { return info.CallingGroup == fire && info.Emergency == model.True })
	assert.Len(t, unsafe.keysSeen(), 1, "only its own has been in the clear")
}

func TestEachPartyOfAPrivateCallHasItsOwnProtection(t *testing.T) {
	tc := start(t, 1, withTLS)
	n := tc.Nodes[0]
	secure, plain := tc.registerSecurely(ann, n, encrypting(sdes.AES128CM80), autoAnswer), tc.register(bob, n, autoAnswer)
	for caller, callee := range map[*device]*device{secure: plain, plain: secure} {
		calling := caller.leg(caller.CallUser(tc.ctx, callee.User()))
		talkInTurn(calling, callee.awaitInvite())
		calling.hangUp()
	}
}

func TestSRTCPIsEndedAtTheBorder(t *testing.T) {
	tc := start(t, 1)
	talker := tc.register(ann, tc.Nodes[0], encrypting(sdes.AES128CM80)).join(fire)
	secure, plain := tc.register(bob, tc.Nodes[0], encrypting(sdes.AES128GCM)).join(fire), tc.register(cat, tc.Nodes[0]).join(fire)
	key, err := sdes.Parse(secure.awaitSIP("INVITE", 200).Body.Media.Audio.Keying[0])
	tc.must(err)
	talker.takeFloor().reaches(secure, plain)

	const senderReport = 200
	plain.awaitDatagram(func(d radio.Datagram) bool {
		return d.Channel == radio.RTCP && d.Data[1] == senderReport && bytes.Contains(d.Data, []byte(nameOf(ann)))
	})
	secure.awaitDatagram(func(d radio.Datagram) bool {
		report, err := protect.NewReceiver(key).RTCP(nil, d.Data)
		isReport := d.Channel == radio.RTCP && err == nil && report[1] == senderReport
		return isReport && binary.BigEndian.Uint32(report[4:]) == secure.heard("")[0].SSRC
	})
}

func TestPreestablishedSessionsEncryptEveryHop(t *testing.T) {
	crew := testbed.ID("crew")
	tc := start(t, 3, withTLS, withSettings(map[string]any{"media_encryption": "required"}),
		withGroup(testbed.Group{ID: crew, Type: model.Prearranged, AutoAffiliate: []string{ann, bob}}))
	var legs []leg
	for i, user := range []string{ann, bob} {
		d := tc.registerSecurely(user, tc.Nodes[i], encrypting(sdes.AES128CM80))
		legs = append(legs, d.leg(d.Preestablish(tc.ctx)))
	}
	_, err := legs[0].Refer(tc.ctx, model.Prearranged, crew)
	tc.must(err)
	for _, l := range legs {
		l.await("the call", func(s radio.State) bool { return s.Session != "" && s.Floor == radio.FloorIdle })
	}
	talkInTurn(legs...)
}

func TestKeysThatWentOverTLSNeverFollowADeviceToUDP(t *testing.T) {
	tc := start(t, 1, withTLS)
	n := tc.Nodes[0]
	sameDevice := func(c *radio.Config) { c.Instance = "urn:uuid:00000000-0000-0000-0000-000000000001" }
	before := tc.registerSecurely(ann, n, sameDevice, encrypting(sdes.AES128CM80))
	tc.must(before.Affiliate(tc.ctx, fire))
	before.join(fire)
	other := tc.register(bob, n).join(fire)
	before.Close()

	after := tc.register(ann, n, sameDevice, autoAnswer)
	other.modify(radio.Emergency())
	after.awaitInvite().awaitLevel(model.Emergency)
	assert.Empty(t, after.keysSeen())
}
