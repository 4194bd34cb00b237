package e2e

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/voice/protect"
)

const (
	fireNumber = "+15550103"

	pcmaType, eventType = 8, 101
	starKey, hashKey    = 10, 11 // RFC 4733 3.2
	pcmaFrame           = 160    // Samples in 20 ms.
)

var pcmaFormat = payload.Format{Codec: payload.PCMA, ClockRate: 8000}

// circuit is the media of one call at a gateway: PCMA and telephone events, under SRTP.
type circuit struct {
	tc        *testCluster
	rtp       *net.UDPConn
	relay     netip.AddrPort
	key       sdes.Crypto
	sender    *protect.Sender
	receiver  *protect.Receiver
	sequence  uint16
	timestamp uint32
}

func (tc *testCluster) circuit() *circuit {
	rtp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(tc.gatewayAt(0)))
	tc.must(err)
	tc.t.Cleanup(func() { rtp.Close() })
	key := sdes.Crypto{Tag: 1, Suite: sdes.AES128CM80, Key: (rand.Text() + rand.Text())[:sdes.AES128CM80.KeySize()]}
	return &circuit{tc: tc, rtp: rtp, key: key, sender: protect.NewSender(key)}
}

func (c *circuit) sdp() string {
	local := c.rtp.LocalAddr().(*net.UDPAddr)
	return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=audio %d RTP/SAVP %d %d\r\n"+
		"a=rtpmap:%[4]d telephone-event/8000\r\na=%s\r\n", local.IP, local.Port, pcmaType, eventType, c.key.Text())
}

var relayAndKey = regexp.MustCompile(`(?s)c=IN IP4 (\S+).*m=audio (\d+) RTP/SAVP.*a=(crypto:\d+ AES_CM_128_HMAC_SHA1_80 \S+)`)

// connect takes Holdfast's offer or answer.
func (c *circuit) connect(sdp string) {
	c.tc.t.Helper()
	found := relayAndKey.FindStringSubmatch(sdp)
	require.NotNil(c.tc.t, found, sdp)
	require.Contains(c.tc.t, sdp, "telephone-event/8000")
	theirs, err := sdes.Parse(found[3])
	c.tc.must(err)
	c.relay, c.receiver, c.key.Tag = netip.MustParseAddrPort(found[1]+":"+found[2]), protect.NewReceiver(theirs), theirs.Tag
}

func (c *circuit) send(payloadType byte, content []byte) error {
	c.sequence++
	packet := binary.BigEndian.AppendUint16([]byte{0x80, payloadType}, c.sequence)
	packet = binary.BigEndian.AppendUint32(packet, c.timestamp)
	packet = binary.BigEndian.AppendUint32(packet, 0x7e1e) // The SSRC.
	sealed, err := c.sender.RTP(make([]byte, 0, 2048), append(packet, content...))
	if err != nil {
		return err
	}
	_, err = c.rtp.WriteToUDPAddrPort(sealed, c.relay)
	return err
}

// press sends the start of a key, and three times its end (RFC 4733 2.5.1.4).
func (c *circuit) press(key byte) {
	const marker, end, volume = 0x80, 0x80, 10
	c.tc.must(c.send(marker|eventType, []byte{key, volume, 0, pcmaFrame / 2}))
	for range 3 {
		c.tc.must(c.send(eventType, []byte{key, end | volume, 0, pcmaFrame}))
	}
	c.timestamp += pcmaFrame
}

// sing sends a tone until told to stop.
func (c *circuit) sing(t tone) (stop func()) {
	frames, err := t.encode(c.tc.sound(payload.PCMA), pcmaFormat, 1)
	c.tc.must(err)
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for pace := time.Tick(20 * time.Millisecond); c.send(pcmaType, frames[0]) == nil; c.timestamp += pcmaFrame {
			select {
			case <-pace:
			case <-stopping:
				return
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}

// hears waits until the last half second is the tone. Every packet must be PCMA, under Holdfast's key.
func (c *circuit) hears(want tone) {
	c.tc.t.Helper()
	c.tc.must(c.rtp.SetReadDeadline(time.Now().Add(testTimeout / 3)))
	sound := c.tc.sound(payload.PCMA)
	var samples []int16
	for buffer := make([]byte, 2048); want.ends(samples) != nil; {
		n, err := c.rtp.Read(buffer)
		require.NoError(c.tc.t, err, want.ends(samples))
		packet, err := c.receiver.RTP(make([]byte, 0, n), buffer[:n])
		c.tc.must(err)
		require.EqualValues(c.tc.t, pcmaType, packet[1]&0x7f)
		samples, err = sound.Decode(samples, pcmaFormat, binary.BigEndian.Uint32(packet[4:]), packet[rtpHeader:])
		c.tc.must(err)
	}
}

// startWithSecureGateway requires encryption, and gives the gateway a clear address before its TLS one. Ann's radio has AMR-WB.
func startWithSecureGateway(t *testing.T) (*testCluster, *rawGateway, *device) {
	tc := start(t, 1, withPhoneCalls, withTLS, withSettings(map[string]any{"media_encryption": "required"}))
	n, gateway := tc.Nodes[0], tc.rawGateway()
	addresses := []string{"udp://" + tc.gatewayAt(workingPort).String(), "tls://" + tc.gatewayAt(gatewayTLSPort).String()}
	tc.answer(n, 200, "PUT /v1/gateways/pstn",
		jsonOf(map[string]any{"addresses": addresses, "prefixes": "+1555", "ca": string(tc.Authority().PEM())}))
	tc.answer(n, 200, "PATCH /v1/users/ann", jsonOf(map[string]any{"phone_number": annsNumber, "phone_callers": "+1555*"}))
	tc.answer(n, 200, "PATCH /v1/groups/fire", jsonOf(map[string]any{"phone_number": fireNumber, "phone_callers": "+1555*"}))
	tc.awaitCount(n, 1, "holdfast_gateway_address_up", addresses[1])
	return tc, gateway, tc.registerSecurely(ann, n, encrypting(sdes.AES128GCM), autoAnswer)
}

// converse has both parties of a full-duplex call talk at once.
func (c *circuit) converse(other leg) {
	c.tc.t.Helper()
	require.Equal(c.tc.t, payload.AMRWB, other.Format().Codec)
	defer c.sing(lowTone)()
	other.sing(highTone)
	other.hearsAnew(lowTone)
	c.hears(highTone)
}

func TestACallOutIsEncryptedAndTranscoded(t *testing.T) {
	tc, gateway, caller := startWithSecureGateway(t)
	phone := tc.circuit()
	var call *radio.Call
	answered := make(chan error, 1)
	go func() {
		var err error
		call, err = caller.CallUser(tc.ctx, telephone)
		answered <- err
	}()
	invite := gateway.next("INVITE sip:+15550199@")
	phone.connect(string(invite.Body()))
	gateway.accept(invite, phone.sdp())
	gateway.next("ACK")
	err := <-answered
	out := caller.leg(call, err)
	phone.converse(out)

	out.hangUp()
	gateway.accept(gateway.next("BYE"), "")
	tc.awaitNoSessions(tc.Nodes[0])
}

func TestACallInIsEncryptedAndTranscoded(t *testing.T) {
	tc, gateway, callee := startWithSecureGateway(t)
	phone := tc.circuit()
	answer, _ := gateway.dial(tc.Nodes[0], annsNumber, phone.sdp())
	phone.connect(answer)
	in := callee.awaitInvite()
	phone.converse(in)

	in.hangUp()
	gateway.accept(gateway.next("BYE"), "")
	tc.awaitNoSessions(tc.Nodes[0])
}

func TestAnEncryptedTelephoneTakesTheFloorOfAnAMRWBGroupByItsKeys(t *testing.T) {
	tc, gateway, user := startWithSecureGateway(t)
	member, phone := user.join(fire), tc.circuit()
	require.Equal(t, payload.AMRWB, member.Format().Codec)
	answer, hangUp := gateway.dial(tc.Nodes[0], fireNumber, phone.sdp())
	phone.connect(answer)

	phone.press(starKey)
	member.awaitTalker(telephone)
	stop := phone.sing(lowTone)
	member.hearsAnew(lowTone)
	stop()
	phone.press(hashKey)
	member.awaitTalker("")

	member.request(floormsg.Granted)
	member.sing(highTone)
	phone.hears(highTone)
	hangUp()
	require.Equal(t, []string{ann}, tc.session(tc.Nodes[0]).Participants)
}
