package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/g711"
	"holdfast/internal/operator/trace"
)

// sippRecorder is SIPp for the signalling, and a socket for the voice.
type sippRecorder struct {
	tc       *testCluster
	address  string
	messages string // The file that SIPp logs them to.

	mu      sync.Mutex
	packets []*rtp.Packet
}

// startRecorder sets SIPp no number of calls, because it would count each OPTIONS as one.
func (tc *testCluster) startRecorder(host netip.Addr) *sippRecorder {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: host.AsSlice()})
	tc.must(err)
	tc.t.Cleanup(func() { socket.Close() })
	r := &sippRecorder{tc: tc, address: "tcp://" + host.String() + ":5070", messages: filepath.Join(tc.t.TempDir(), "messages")}
	tc.launchSIPp("recorder", host, "-t", "t1", "-aa", "-trace_msg", "-message_file", r.messages,
		"-max_reconnect", "100", "-reconnect_close", "false", "-key", "voice", fmt.Sprint(socket.LocalAddr().(*net.UDPAddr).Port))
	go func() {
		for {
			data, p := make([]byte, 1500), &rtp.Packet{}
			size, err := socket.Read(data)
			if err != nil {
				return
			}
			if assert.NoError(tc.t, p.Unmarshal(data[:size])) {
				r.mu.Lock()
				r.packets = append(r.packets, p)
				r.mu.Unlock()
			}
		}
	}()
	return r
}

func (r *sippRecorder) heard() []*rtp.Packet {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.packets)
}

func (r *sippRecorder) hears(want tone) {
	r.tc.t.Helper()
	r.tc.eventually(func() error {
		var samples []int16
		for _, p := range r.heard() {
			for _, code := range p.Payload {
				samples = append(samples, g711.ALaw.Expand(code))
			}
		}
		return want.isIn(samples)
	})
}

var (
	metadataDocument = regexp.MustCompile(`<recording .*</recording>`)
	loggedInvite     = regexp.MustCompile(`(?s)INVITE sip:.*?--\r\n`)
	answeredBye      = regexp.MustCompile(`SIP/2.0 200 OK\r\n(.+\r\n)*CSeq: \d+ BYE`)
)

func (r *sippRecorder) documents() []string {
	log, _ := os.ReadFile(r.messages)
	return metadataDocument.FindAllString(string(log), -1)
}

// xpath evaluates an expression in which ~name stands for an element of any namespace.
func xpath(t *testing.T, document, expression string) string {
	expression = regexp.MustCompile(`~([\w-]+)`).ReplaceAllString(expression, `*[local-name()="$1"]`)
	return strings.TrimSpace(shell{t: t, input: document}.run("xmllint", "--xpath", "string("+expression+")", "-"))
}

const presentTalker = `//~participant[@participant_id = //~participantstreamassoc[~send]/@participant_id]/~nameID/@aor`

func TestARecorderIsSentEachTalkerInItsOwnCodec(t *testing.T) {
	tc := start(t, 1, recordingAll)
	n := tc.Nodes[0]
	r := tc.startRecorder(tc.ClientAddress(5))
	down := "tcp://" + tc.gatewayAt(closedPort).String()
	tc.answer(n, 200, "PUT /v1/recorders/main", jsonOf(map[string]any{"addresses": []string{down, r.address}}))
	tc.answer(n, 200, "PUT /v1/recorders/dead", jsonOf(map[string]any{"addresses": down}))
	a, b := tc.register(ann, n, speaking("AMR-WB")).join(fire), tc.register(bob, n, pcmu).join(fire)
	a.request(floormsg.Granted)
	a.say(lowTone)
	tc.must(a.ReleaseFloor(tc.ctx))
	r.hears(lowTone)
	tc.awaitRecordings(n, "", 1, hasEnded)
	b.modify(radio.Emergency())
	b.request(floormsg.Granted)
	b.say(highTone)
	a.hangUp()
	b.hangUp()
	tc.eventually(func() error {
		if !answeredBye.MatchString(readText(t, r.messages)) || len(r.heard()) < 100 {
			return fmt.Errorf("the dialog has not ended, or only %d packets have come", len(r.heard()))
		}
		return nil
	})
	r.hears(highTone)
	status := tc.operate(n, "status")
	assert.Contains(t, status, "\nWARNING: n1: it cannot reach the recorder dead: "+down)
	assert.NotContains(t, status, "recorder main", "one of its addresses is up")

	packets := r.heard()
	require.Len(t, packets, 100, "the first words are there too")
	for i, p := range packets {
		assert.Equal(t, []any{uint8(8), packets[0].SSRC, packets[0].SequenceNumber + uint16(i)}, []any{p.PayloadType, p.SSRC, p.SequenceNumber})
	}
	documents := r.documents()
	var talkers []string
	for _, document := range documents {
		talkers = append(talkers, xpath(t, document, presentTalker))
	}
	talkers = slices.DeleteFunc(slices.Compact(talkers), func(talker string) bool { return talker == "" })
	assert.Equal(t, []string{ann, bob}, talkers)
	last := documents[len(documents)-1]
	assert.Equal(t, fire+" false true 2", xpath(t, last,
		`concat(//~call/@group, " ", //~burst[1]/@emergency, " ", //~burst[2]/@emergency, " ", count(//~burst[@end]))`))

	invite, capture := loggedInvite.FindString(readText(t, r.messages)), filepath.Join(t.TempDir(), "invite.pcap")
	ends := netip.MustParseAddrPort("192.0.2.1:5060")
	tc.must(os.WriteFile(capture, trace.AppendPcap(trace.PcapHeader(), time.Now(), ends, ends, []byte(invite)), 0o600))
	decoded := shell{t: t}.run("tshark", "-r", capture, "-Y", "!_ws.malformed", "-T", "fields", "-e", "mime_multipart.header.content-type")
	assert.Contains(t, decoded, "application/sdp,application/rs-metadata+xml")
}

func TestARecorderGetsTheSameSessionFromTheNodeThatTakesACallOver(t *testing.T) {
	tc := start(t, 3, recordingAll)
	r := tc.startRecorder(tc.ClientAddress(5))
	tc.answer(tc.Nodes[0], 200, "PUT /v1/recorders/main", jsonOf(map[string]any{"addresses": r.address}))
	probe := tc.register(cat, tc.Nodes[0], pcmu).join(harbour)
	victim := tc.leader()
	witness := tc.Others(victim)[0]
	probe.hangUp()
	a := tc.register(ann, witness, pcmu).join(harbour)
	tc.register(bob, witness, pcmu).join(harbour)
	a.request(floormsg.Granted)
	speech := a.sendTone(lowTone)
	r.hears(lowTone)
	victim.Kill()
	a.awaitLeaving(victim)
	speech.stop()
	a.sendTone(highTone)
	r.hears(highTone)

	documents := r.documents()
	const sessionAndBurst = `concat(//~session/@session_id, " ", //~burst[last()]/@id)`
	require.GreaterOrEqual(t, len(documents), 2)
	assert.Equal(t, xpath(t, documents[0], sessionAndBurst), xpath(t, documents[len(documents)-1], sessionAndBurst))
}
