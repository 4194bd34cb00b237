package e2e

import (
	"crypto/rand"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// duringACall runs abuse while Ann is talking, and requires that her call is none the worse.
func duringACall(t *testing.T, abuse func(tc *testCluster, legs []leg)) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	before := tc.session(tc.Nodes[0])

	abuse(tc, legs)

	speech.reaches(legs[1:]...)
	assert.Equal(t, before, tc.session(tc.Nodes[0]))
	for _, l := range legs {
		assert.Len(t, l.heard(""), len(l.heard(ann)), "nothing but Ann's voice was relayed")
	}
	speech.stopAndRelease()
	talkInTurn(legs...)
}

// connect opens a socket of the test's own to an address of the cluster.
func (tc *testCluster) connect(network string, to netip.AddrPort) net.Conn {
	tc.t.Helper()
	from := netip.AddrPortFrom(tc.ClientAddress(2), 0)
	dialer := net.Dialer{LocalAddr: net.UDPAddrFromAddrPort(from)}
	if network == "tcp" {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(from)
	}
	conn, err := dialer.DialContext(tc.ctx, network, to.String())
	tc.must(err)
	tc.t.Cleanup(func() { conn.Close() })
	deadline, _ := tc.ctx.Deadline()
	tc.must(conn.SetDeadline(deadline))
	return conn
}

func (tc *testCluster) send(conn net.Conn, text string) {
	tc.t.Helper()
	_, err := conn.Write([]byte(text))
	tc.must(err)
}

func (tc *testCluster) receive(conn net.Conn) string {
	tc.t.Helper()
	buf := make([]byte, 4096)
	n, err := conn.Read(buf)
	tc.must(err)
	return string(buf[:n])
}

// options returns a well-formed request.
func options(conn net.Conn) string {
	return fmt.Sprintf("OPTIONS sip:mcptt@%[1]s SIP/2.0\r\n"+
		"Via: SIP/2.0/%[2]s %[3]s;branch=z9hG4bK%[4]s\r\n"+
		"Max-Forwards: 70\r\nFrom: <sip:dan@%[1]s>;tag=1\r\nTo: <sip:mcptt@%[1]s>\r\n"+
		"Call-ID: %[4]s\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n",
		testbed.Domain, strings.ToUpper(conn.LocalAddr().Network()), conn.LocalAddr(), rand.Text())
}

func TestMalformedSIPGetsA400ThatNamesTheCause(t *testing.T) {
	duringACall(t, func(tc *testCluster, _ []leg) {
		conn := tc.connect("udp", tc.leader().SIP)
		for _, c := range []struct{ good, bad, cause string }{
			{"CSeq: 1 OPTIONS", "CSeq: 1 INVITE", "CSeq"},
			{"Content-Length: 0", "Content-Length: 500", "Content-Length"},
			{"Content-Length: 0", "Expires: soon\r\nContent-Length: 0", "Expires"},
			{"Content-Length: 0", "Contact: <sip:\r\nContent-Length: 0", "Contact"},
		} {
			tc.send(conn, strings.Replace(options(conn), c.good, c.bad, 1))
			assert.Regexp(t, `(?s)^SIP/2.0 400 .*\r\nWarning: [^\r]*`+c.cause, tc.receive(conn))
		}
	})
}

func TestWhatIsNotSIPIsDroppedAndCounted(t *testing.T) {
	duringACall(t, func(tc *testCluster, _ []leg) {
		leader := tc.leader()
		conn := tc.connect("udp", leader.SIP)
		noise := []string{"hello", "\x00\x01\x02\xff\xfe", "INVITE sip:", "SIP/2.0 200 OK\r\n\r\n", strings.Repeat("A", 9000)}
		for _, text := range noise {
			tc.send(conn, text)
		}
		tc.awaitCount(leader, len(noise), "holdfast_sip_messages_dropped_total")
		tc.send(conn, options(conn))
		assert.Regexp(t, "^SIP/2.0 200 ", tc.receive(conn), "the noise had no answer")

		stream := tc.connect("tcp", leader.SIP)
		tc.send(stream, "\x16\x03\x01 is no SIP\r\n\r\n")
		tc.awaitCount(leader, len(noise)+1, "holdfast_sip_messages_dropped_total")
	})
}

func TestMalformedBodyGetsA400ThatNamesTheCause(t *testing.T) {
	const info = "application/vnd.3gpp.mcptt-info+xml"
	duringACall(t, func(tc *testCluster, legs []leg) {
		stranger := tc.register(dan, tc.Nodes[0])
		for _, c := range []struct{ contentType, content, cause string }{
			{"application/sdp", "v=0\r\nm=audio many RTP/AVP 0\r\n", "SDP"},
			{info, "<mcpttinfo><mcptt-Params><emergency-ind>true", "XML|Info"},
			{info, "<mcpttinfo><mcptt-Params><emergency-ind>perhaps</emergency-ind></mcptt-Params></mcpttinfo>", "emergency-ind"},
			{"multipart/mixed", "--part\r\n\r\n--part--", "boundary"},
		} {
			garbled := radio.WithBody(c.contentType, c.content)
			_, inCall := legs[0].Modify(tc.ctx, garbled)
			_, first := stranger.Join(tc.ctx, fire, garbled)
			for _, err := range []error{inCall, first} {
				assert.Regexp(t, c.cause, tc.refusal(err, 400).Warnings())
			}
		}
		require.Equal(t, model.Normal, legs[1].State().Level)
	})
}

func TestMalformedMediaIsDroppedAndCounted(t *testing.T) {
	const header = "\x61\x00\x01\x00\x00\x00\x01\x00\x00\x00\x01"
	noise := map[radio.Channel][]string{
		radio.RTP: {
			"\x80\x61\x00",               // Shorter than a header.
			"\x40" + header + "voice",    // Version 1.
			"\x8f" + header + "voice",    // More CSRCs than bytes.
			"\xa0" + header + "voic\xff", // More padding than bytes.
		},
		radio.RTCP: {"\x80\xc8\x00\x40\x00\x00\x00\x01"}, // Longer than its datagram.
		radio.FloorControl: {
			"\x84\xcc\x00",                         // Shorter than a header.
			"\x84\xcc\x00\x09\x00\x00\x00\x01MCPT", // A Floor Release longer than its datagram.
		},
	}
	duringACall(t, func(tc *testCluster, legs []leg) {
		sent := 0
		for channel, packets := range noise {
			for _, packet := range packets {
				tc.must(legs[0].SendRaw(channel, []byte(packet)))
				sent++
			}
		}
		tc.awaitCount(tc.leader(), sent, "holdfast_media_packets_dropped_total", `reason="malformed"`)

		tc.send(tc.connect("udp", legs[0].State().Media), "\x80"+header+"well formed, from a stranger")
		tc.awaitCount(tc.leader(), 1, "holdfast_media_packets_dropped_total", `reason="unknown_source"`)
	})
}
