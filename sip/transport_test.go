package sip

import (
	"crypto/tls"
	"encoding/hex"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

func TestEveryTransportOnBothFamilies(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		t.Run(host, func(t *testing.T) {
			probe, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
			if err != nil {
				t.Skip("this machine has no such address:", err)
			}
			probe.Close()
			w := plugIn(t, &ours, func(s *model.System, cfg *EdgeConfig) {
				cfg.Address, cfg.TLS = freeAddress(t, host), freeAddress(t, host)
				s.TrustedCores = []string{"127.0.0.1/32", "::1/128"}
			})
			for transport, p := range map[string]*peer{"UDP": w.dial("udp"), "TCP": w.dial("tcp"), "TLS": w.dialTLS(nil)} {
				request := w.Framed("INVITE sip:mcptt@x", chatInfo, infoType, "P-Asserted-Identity: <sip:bob@x>")
				if transport == "UDP" {
					p.say(request + "and some padding")
				} else { // A ping, a message in pieces, and the next joined to its end.
					p.say("\r\n\r\n")
					pong := make([]byte, 8)
					n, _ := p.Read(pong)
					require.Equal(t, "\r\n", string(pong[:n]))
					for i := range len(request) - 1 {
						p.say(request[i : i+1])
					}
					p.say(request[len(request)-1:] + w.Framed("OPTIONS sip:x", ""))
					require.EqualValues(t, 200, p.hear().Status)
				}
				msg := w.next()
				require.Equal(t, []string{transport, p.LocalAddr().String(), "sip:chat@x"}, []string{msg.Flow.Transport(), msg.Flow.Remote, msg.Group})
				w.Deliver(&model.Delivery{Messages: []*model.Outbound{{Flow: msg.Flow, Data: wire.StatelessResponse(msg, 486, nil)}}})
				require.EqualValues(t, 486, p.hear().Status)
			}
		})
	}
}

func TestTLSBelow12IsRefused(t *testing.T) {
	config := ourAuthority.Client("x")
	config.MinVersion, config.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	_, err := tls.Dial("tcp", plugIn(t, &ours, nil).cfg.TLS.String(), config)
	require.ErrorContains(t, err, "protocol version")
}

// The transaction and the addresses are those of RFC 5769 2.2 and 2.3.
func TestAClientLearnsItsAddressBySTUN(t *testing.T) {
	const transaction = "2112a442b7e7a701bc34d686fa87dfae"
	request, _ := hex.DecodeString("00010000" + transaction)
	for from, want := range map[string]string{
		"192.0.2.1:32853": "0101000c" + transaction + "002000080001a147e112a643",
		"[2001:db8:1234:5678:11:2233:4455:6677]:32853": "01010018" + transaction + "002000140002a1470113a9faa5d3f179bc25f4b5bed2b9d9",
	} {
		require.Equal(t, want, hex.EncodeToString(stunAnswer(request, netip.MustParseAddrPort(from))))
	}
	p, answer := plugIn(t, nil, nil).dial("udp"), make([]byte, 100)
	p.say(string(request))
	require.NoError(t, p.SetReadDeadline(time.Now().Add(eventually)))
	n, err := p.Read(answer)
	require.NoError(t, err)
	require.Equal(t, stunAnswer(request, netip.MustParseAddrPort(p.LocalAddr().String())), answer[:n])
}

func TestOnlyFlowsThroughANATAreKeptAlive(t *testing.T) {
	for contact, hidden := range map[string]bool{"Contact: <sip:ann@10.0.0.2>": true, "Contact: <sip:ann@127.0.0.7:4000>": false} {
		b := newBorder(t)
		require.Equal(t, 200, b.ask("REGISTER sip:x", "", contact).StatusCode)
		require.Equal(t, hidden, len(b.flowsBehindNAT()) == 1)
		if hidden {
			go b.keepFlowsOpen(time.Millisecond)
			require.Equal(t, wire.BlankLine, <-b.answers)
		}
		b.stop()
	}
}

// An answer is never much larger than its request, so it is no use for reflecting a flood.
func FuzzSTUN(f *testing.F) {
	f.Add([]byte("\x00\x01\x00\x00\x21\x12\xa4\x42transaction!"))
	f.Fuzz(func(t *testing.T, data []byte) {
		require.LessOrEqual(t, len(stunAnswer(data, netip.MustParseAddrPort("127.0.0.1:1"))), len(data)*8/5)
	})
}
