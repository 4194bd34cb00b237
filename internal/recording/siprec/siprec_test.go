package siprec

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"regexp"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
	"holdfast/internal/recording"
	"holdfast/internal/testbed"
	"holdfast/internal/voice/protect"
)

const patience = 20 * time.Second // Only a test that fails waits this long.

var loopback = netip.MustParseAddr("127.0.0.1")

func next[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		require.FailNow(t, "nothing came")
	}
	return value
}

// server is a recorder that the test works by hand.
type server struct {
	t        *testing.T
	address  *model.GatewayAddress
	conns    chan net.Conn
	conn     net.Conn
	messages chan sip.Message
	voice    [streamCount]*net.UDPConn
}

func newServer(t *testing.T, secure *tls.Config) *server {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	s := &server{t: t, conns: make(chan net.Conn, 10), messages: make(chan sip.Message, 100)}
	s.address = &model.GatewayAddress{Transport: "TCP", HostPort: listener.Addr().String()}
	if secure != nil {
		listener, s.address.Transport = tls.NewListener(listener, secure), "TLS"
	}
	for i := range s.voice {
		s.voice[i], err = net.ListenUDP("udp", &net.UDPAddr{IP: loopback.AsSlice()})
		require.NoError(t, err)
		t.Cleanup(func() { s.voice[i].Close() })
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			s.conns <- conn
			stream, buffer := sip.NewParser().NewSIPStream(), make([]byte, 4096)
			for size, err := conn.Read(buffer); err == nil; size, err = conn.Read(buffer) {
				_ = stream.ParseSIPStream(buffer[:size], func(msg sip.Message) {
					if msg.CSeq().MethodName != sip.OPTIONS {
						s.messages <- msg
					}
				})
			}
		}
	}()
	return s
}

func (s *server) expect(method sip.RequestMethod) *sip.Request {
	s.t.Helper()
	msg := next(s.t, s.messages)
	if s.conn == nil {
		s.conn = next(s.t, s.conns)
	}
	require.IsType(s.t, &sip.Request{}, msg)
	require.Equal(s.t, method, msg.(*sip.Request).Method)
	return msg.(*sip.Request)
}

// answer takes the INVITE, and its ACK.
func (s *server) answer(status int, profile string) *sip.Request {
	s.t.Helper()
	invite, sdp := s.expect(sip.INVITE), "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
	for _, socket := range s.voice {
		sdp += fmt.Sprintf("m=audio %d %s 0\r\na=recvonly\r\n", portOf(socket), profile)
	}
	_, err := io.WriteString(s.conn, sip.NewResponseFromRequest(invite, status, "Answer", []byte(sdp)).String())
	require.NoError(s.t, err)
	s.expect(sip.ACK)
	return invite
}

// ask sends a request in a dialog, and requires its 200.
func (s *server) ask(invite *sip.Request, method sip.RequestMethod, body string) {
	s.t.Helper()
	fmt.Fprintf(s.conn, "%s sip:a@b SIP/2.0\r\nVia: SIP/2.0/TCP srs;branch=%s\r\nFrom: <sip:srs@b>;tag=1\r\nTo: %s\r\nCall-ID: %s\r\n"+
		"CSeq: 1 %[1]s\r\nContent-Length: %[5]d\r\n\r\n%s", method, newBranch(), invite.From().Value(), invite.CallID().Value(), len(body), body)
	require.Equal(s.t, 200, next(s.t, s.messages).(*sip.Response).StatusCode)
}

func (s *server) packet(stream int) []byte {
	s.t.Helper()
	data := make([]byte, 1500)
	require.NoError(s.t, s.voice[stream].SetReadDeadline(time.Now().Add(patience)))
	size, err := s.voice[stream].Read(data)
	require.NoError(s.t, err)
	return data[:size]
}

// node is the recording service with a Client behind it, and nobody to copy to.
type node struct {
	*recording.Service
	client *Client
	events chan *model.AuditEvent
}

func (*node) Members() []recording.Member     { return nil }
func (*node) Holds() []*model.Hold            { return nil }
func (*node) SyncHolds(context.Context) error { return nil }
func (*node) Ask(context.Context, string, *model.RecordingQuery) (*model.RecordingReport, error) {
	return nil, io.EOF
}

func newNode(t *testing.T, r *model.Recorder, servers ...*server) *node {
	t.Parallel()
	n, logger := &node{events: make(chan *model.AuditEvent, 10)}, slog.New(slog.DiscardHandler)
	for _, s := range servers {
		r.Addresses = append(r.Addresses, s.address)
	}
	system := &model.System{Domain: "example.org", ServiceIdentity: "sip:mcptt@example.org", Recorders: []*model.Recorder{r}}
	n.client = New(Config{
		Address: loopback, Certificate: func() *tls.Certificate { return nil }, System: func() *model.System { return system }, Logger: logger,
		Audit: func(_ context.Context, e *model.AuditEvent) error { n.events <- e; return nil },
	})
	n.Service = recording.New(recording.Config{
		Dir: t.TempDir(), Retention: recording.Retention{Age: time.Hour, Size: 1 << 30}, Cluster: n, Forwarder: n.client, Logger: logger,
	})
	n.client.followProvisioning(t.Context())
	connections := n.client.recorders[0].connections
	for i := range connections {
		require.Eventually(t, func() bool { return connections[i].Load() != nil }, patience, time.Millisecond)
	}
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		n.client.Run(t.Context())
	}()
	n.Start()
	t.Cleanup(func() {
		n.Close()
		<-stopped
		require.Zero(t, n.client.buffered.Load())
	})
	return n
}

// say sends one frame that is all one code, with the number of that code.
func say(track *recording.Track, code byte) {
	p := rtp.Packet{Header: rtp.Header{Version: 2, SequenceNumber: uint16(code), Timestamp: 160 * uint32(code)}}
	p.Payload = bytes.Repeat([]byte{code}, 160)
	data, _ := p.Marshal()
	track.Write(data, &p.Header, payload.Format{Codec: payload.PCMU, ClockRate: 8000}, true, time.Duration(code)*frameTime)
}

func burstOf(talker string, duplex bool) *model.Burst {
	return &model.Burst{Id: &model.RecordingID{}, Session: 7, Talker: talker, Codec: "PCMU", Duplex: duplex}
}

var sessionID = regexp.MustCompile(`<session session_id="[^"]+"`)

func TestACallMovesOnFromARecorderThatRefusesOrHangsUpAndTheGapIsAudited(t *testing.T) {
	first, second := newServer(t, nil), newServer(t, nil)
	n := newNode(t, &model.Recorder{Name: "main"}, first, second)
	track := n.NewTrack(burstOf(`sip:a"<&>@example.org`, false))
	say(track, 1)
	first.answer(503, "RTP/AVP")
	invite := second.answer(200, "RTP/AVP")
	require.Contains(t, string(invite.Body()), `aor="sip:a&#34;&lt;&amp;&gt;@example.org"`)
	require.EqualValues(t, 1, second.packet(0)[12], "the first words have waited")

	second.ask(invite, sip.UPDATE, "<requestsnapshot/>")
	require.Contains(t, string(second.answer(200, "RTP/AVP").Body()), "<datamode>complete", "by re-INVITE, as it allows no UPDATE")

	second.ask(invite, sip.BYE, "")
	again := first.answer(200, "RTP/AVP")
	require.Equal(t, sessionID.Find(invite.Body()), sessionID.Find(again.Body()))
	say(track, 2)
	require.EqualValues(t, 2, first.packet(0)[12])
	for code := byte(3); code < 250; code++ { // Five seconds, which are still being played when the recorder dies.
		say(track, code)
	}
	for range 10 {
		first.packet(0)
	}
	first.conn.Close()
	second.answer(200, "RTP/AVP")
	for e := next(t, n.events); !regexp.MustCompile(`main may have missed the voice from .* closed the connection`).MatchString(e.Detail); {
		e = next(t, n.events)
	}
}

func TestADuplexCallHasAnEncryptedStreamForEachParty(t *testing.T) {
	authority := testbed.NewAuthority()
	s := newServer(t, &tls.Config{Certificates: []tls.Certificate{authority.Issue("srs.example")}})
	n := newNode(t, &model.Recorder{Name: "main", Srtp: true, Domain: "srs.example", Ca: authority.PEM()}, s)
	for i, party := range []string{"sip:ann@example.org", "sip:bob@example.org"} {
		say(n.NewTrack(burstOf(party, true)), byte(i+1))
	}
	s.answer(200, "RTP/AVP")
	require.NoError(t, func() error { // An answer in the clear gets a BYE, and no voice.
		_, err := io.WriteString(s.conn, sip.NewResponseFromRequest(s.expect(sip.BYE), 200, "OK", nil).String())
		return err
	}())
	keys := regexp.MustCompile(`crypto:.*\S`).FindAllString(string(s.answer(200, "RTP/SAVP").Body()), -1)
	require.Len(t, keys, streamCount)
	for stream, text := range keys {
		key, err := sdes.Parse(text)
		require.NoError(t, err)
		plain, err := protect.NewReceiver(key).RTP(nil, s.packet(stream))
		require.NoError(t, err)
		require.Equal(t, bytes.Repeat([]byte{byte(stream + 1)}, 160), plain[12:])
	}
}

// scripted is a connection on which the recorder has said all that it will.
type scripted struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (c *scripted) Read(data []byte) (int, error)  { return c.in.Read(data) }
func (c *scripted) Write(data []byte) (int, error) { return c.out.Write(data) }
func (*scripted) SetWriteDeadline(time.Time) error { return nil }

func FuzzWhatARecorderSends(f *testing.F) {
	const head = "Via: SIP/2.0/TCP a;branch=b\r\nFrom: <sip:a@b>;tag=1\r\nTo: <sip:c@d>;tag=2\r\nCall-ID: known\r\nCSeq: 1 INVITE\r\n"
	const sdp = "v=0\r\nc=IN IP4 192.0.2.1\r\nm=audio 2 RTP/AVP 8\r\nm=audio 4 RTP/AVP 0\r\n"
	f.Add(fmt.Sprintf("INVITE sip:a@b SIP/2.0\r\n%sContent-Length: %d\r\n\r\n%s", head, len(sdp), sdp))
	f.Add("SIP/2.0 200 OK\r\n" + head + "Contact: <sip:e@f>\r\nRecord-Route: <sip:g;lr>, <sip:h;lr>\r\nContent-Length: 0\r\n\r\n")
	f.Fuzz(func(t *testing.T, sent string) {
		conn := &scripted{in: bytes.NewBufferString(sent)}
		c := newConnection(conn, &model.GatewayAddress{Transport: "TCP", HostPort: "192.0.2.1:5060"}, netip.AddrPortFrom(loopback, 1), "sip:a@b")
		c.dialogs["known"] = &dialog{recorder: &recorder{Recorder: &model.Recorder{}}, conn: c, senders: [...]*sender{{}, {}}, hangUp: func() {}}
		require.Error(t, c.read())
		require.True(t, conn.out.Len() == 0 || bytes.HasSuffix(conn.out.Bytes(), []byte("\r\n\r\n")))
	})
}
