package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// Real phones as judges. Linphone and Twinkle know hosts on the Internet, so these tests run in a network namespace.

// phoneCluster is a cluster whose phones all use TLS and SRTP, or else none does.
type phoneCluster struct {
	networkCluster
	encrypted bool
}

func startForPhones(t *testing.T, encrypted bool) phoneCluster {
	t.Helper()
	var options []clusterOption
	if encrypted {
		options = append(options, withSettings(map[string]any{"media_encryption": "required"}))
	}
	pc := phoneCluster{startOnNetwork(t, options...), encrypted}
	pc.must(pc.network.AddDefaultRoute())
	return pc
}

// nodeOfGroup finds the node that will run a group's call, by making one.
func (pc phoneCluster) nodeOfGroup(group string) *testbed.Node {
	pc.t.Helper()
	scout := pc.radio(dan, pc.Nodes[0]).join(group)
	node := pc.leader()
	scout.hangUp()
	pc.awaitNoSessions(node)
	return node
}

func (pc phoneCluster) radio(user string, edge *testbed.Node, options ...radioOption) *device {
	pc.t.Helper()
	if pc.encrypted {
		options = append(options, pc.overTLS(edge), encrypting(sdes.AES128CM80))
	}
	return pc.register(user, edge, options...)
}

func (pc phoneCluster) uriOf(edge *testbed.Node) string {
	if pc.encrypted {
		return fmt.Sprintf("sip:%s;transport=tls", edge.TLS)
	}
	return fmt.Sprintf("sip:%s", edge.SIP)
}

// baresipWith starts a baresip that has one codec.
func (pc phoneCluster) baresipWith(codec, user string, edge *testbed.Node, pitch tone) *softphone {
	pc.t.Helper()
	line := fmt.Sprintf(`<%s>;auth_pass="%s";outbound="%s";audio_codecs=%s`, user, testbed.Password(user), pc.uriOf(edge), codec)
	if pc.encrypted {
		line += ";mediaenc=srtp-mand"
	}
	return pc.baresip(pc.network.Public().String(), line, pitch, "amr", "g722", "srtp")
}

type phoneStarter func(pc phoneCluster, user string, edge *testbed.Node, pitch tone) *softphone

func baresipWithG722(pc phoneCluster, user string, edge *testbed.Node, pitch tone) *softphone {
	return pc.baresipWith("G722/16000", user, edge, pitch)
}

func TestBaresipAsAUser(t *testing.T)  { testPhone(t, baresipWithG722, false) }
func TestLinphoneAsAUser(t *testing.T) { testPhone(t, phoneCluster.linphone, false) }
func TestTwinkleAsAUser(t *testing.T)  { testPhone(t, phoneCluster.twinkle, false) }

func TestTwinkleAsAUserThatRequiresPRACKAndSendsKeysByINFO(t *testing.T) {
	testPhone(t, func(pc phoneCluster, user string, edge *testbed.Node, pitch tone) *softphone {
		return pc.twinkleWith("ext_100rel=required\ndtmf_transport=info\n", user, edge, pitch)
	}, false)
}

func TestLinphoneAsAUserWithSRTPRequired(t *testing.T) { testPhone(t, phoneCluster.linphone, true) }

// testPhone has a phone do all that a user does. Its peer is a baresip that has only AMR-WB, the codec
// of the group. So Holdfast transcodes each tone, and programs that are not ours code it at both ends.
func testPhone(t *testing.T, startPhone phoneStarter, encrypted bool) {
	if !isolated(t) {
		return
	}
	pc := startForPhones(t, encrypted)
	victim := pc.nodeOfGroup(fire)
	edge, others := victim, pc.Others(victim)
	if encrypted { // A connection dies with its node, and the phone knows no other.
		edge = others[0]
	}
	c := conversation{pc, startPhone(pc, ann, edge, lowTone), pc.baresipWith("AMR-WB/16000", bob, others[1], highTone), others[0]}

	c.phoneCalls()
	c.phoneHoldsAndResumes()
	c.end(c.phone, c.peer)
	c.phoneIsCalled()
	c.end(c.peer, c.phone)
	c.phoneIsCalledByARadio()

	c.joinGroup()
	c.talkInTurn()
	c.phoneTalksThroughTheDeathOf(victim)
	c.talkInTurn()
	require.Contains(t, c.peer.output(), "Set audio encoder: AMR-WB")
	require.NotRegexp(t, `Set audio \w+coder: (PCM|G722|AMR )`, c.peer.output())
}

// conversation is between Ann's phone, which sends the low tone, and Bob's, which sends the high one.
type conversation struct {
	phoneCluster
	phone, peer *softphone
	via         *testbed.Node // A node that stays up.
}

func (c conversation) bothHear() {
	c.t.Helper()
	c.peer.hears(lowTone)
	c.phone.hears(highTone)
}

func (c conversation) phoneCalls() {
	c.phone.dial(bob)
	c.peer.answer(ann)
	c.phone.awaitOutput(c.phone.established)
	c.bothHear()
}

func (c conversation) phoneHoldsAndResumes() {
	c.phone.press(c.phone.holds)
	c.phone.awaitOutput(c.phone.held)
	c.phone.press(c.phone.resumes)
	c.phone.awaitOutput(c.phone.resumed)
	if c.phone.echo == nil {
		c.bothHear()
		return
	}
	c.peer.hears(lowTone)
	undo := c.phone.echo(c.phone)
	c.peer.hears(highTone)
	undo()
}

func (c conversation) phoneIsCalled() {
	c.peer.dial(ann)
	c.phone.answer(bob)
	c.bothHear()
}

// phoneIsCalledByARadio offers the phone a floor channel, which it does not know.
func (c conversation) phoneIsCalledByARadio() {
	caller := c.radio(cat, c.via, pcmu)
	out := caller.leg(caller.Dial(model.Private, ann))
	c.phone.answer(cat)
	c.must(out.Answered(c.ctx))
	speech := out.sendTone(highTone)
	out.hears(lowTone)
	c.phone.hears(highTone)
	speech.stop()
	out.hangUp()
	c.phone.awaitEnd()
	c.awaitNoSessions(c.via)
}

func (c conversation) end(first, other *softphone) {
	c.t.Helper()
	first.hangUp()
	first.awaitEnd()
	other.awaitEnd()
	c.awaitNoSessions(c.via)
}

func (c conversation) joinGroup() {
	for _, p := range []*softphone{c.phone, c.peer} {
		p.dial(fire)
		p.awaitOutput(p.established)
	}
	c.awaitSession(c.via, func(s testbed.Session) bool { return slices.Equal(s.Participants, []string{ann, bob}) })
}

func (c conversation) phoneTalksThroughTheDeathOf(victim *testbed.Node) {
	require.Equal(c.t, victim, c.leader())
	c.takeFloor(c.phone, ann)
	// A grant is stored behind the voice, and a phone does not ask again. The commit of this join has the grant in it.
	c.radio(dan, c.via).join(fire)
	victim.Kill()
	c.peer.awaitOutput("ACK sip:" + nameOf(bob)) // Of the new node's re-INVITE.
	c.peer.hears(lowTone)
	c.releaseFloor(c.phone)
}

func (c conversation) talkInTurn() {
	c.t.Helper()
	c.takeFloor(c.peer, bob)
	c.phone.hears(highTone)
	c.releaseFloor(c.peer)
	c.takeFloor(c.phone, ann)
	c.peer.hears(lowTone)
	c.releaseFloor(c.phone)
}

func (c conversation) takeFloor(p *softphone, user string) {
	c.t.Helper()
	p.sendKey("*")
	c.awaitSession(c.via, func(s testbed.Session) bool { return s.Talker == user })
}

func (c conversation) releaseFloor(p *softphone) {
	c.t.Helper()
	p.sendKey("#")
	c.awaitSession(c.via, func(s testbed.Session) bool { return s.Talker == "" })
}
