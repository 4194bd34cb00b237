package sip

import (
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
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
			w := startEdge(t, &siptest.OurCertificate, func(s *model.System, cfg *EdgeConfig) {
				cfg.Address, cfg.TLS = siptest.FreeAddress(t, host), siptest.FreeAddress(t, host)
				s.TrustedCores = []string{"127.0.0.1/32", "::1/128"}
			})
			for transport, p := range map[string]*siptest.Peer{"UDP": w.dial("udp"), "TCP": w.dial("tcp"), "TLS": w.dialTLS(nil)} {
				request := w.Framed("INVITE sip:mcptt@x", chatInfo, infoType, "P-Asserted-Identity: <sip:bob@x>")
				if transport == "UDP" {
					p.Send(request + "and some padding")
				} else { // A ping, a message in pieces, and the next joined to its end.
					p.Send("\r\n\r\n")
					pong := make([]byte, 8)
					n, _ := p.Read(pong)
					require.Equal(t, "\r\n", string(pong[:n]))
					for i := range len(request) - 1 {
						p.Send(request[i : i+1])
					}
					p.Send(request[len(request)-1:] + w.Framed("OPTIONS sip:x", ""))
					require.EqualValues(t, 200, p.Receive().Status)
				}
				msg := w.next()
				require.Equal(t, []string{transport, p.LocalAddr().String(), "sip:chat@x"}, []string{msg.Flow.Transport(), msg.Flow.Remote, msg.Group})
				w.Deliver(&model.Delivery{Messages: []*model.Outbound{{Flow: msg.Flow, Data: wire.StatelessResponse(msg, 486, nil)}}})
				require.EqualValues(t, 486, p.Receive().Status)
			}
		})
	}
}

func TestOnlyFlowsThroughANATAreKeptAlive(t *testing.T) {
	for contact, behindNAT := range map[string]bool{"Contact: <sip:ann@10.0.0.2>": true, "Contact: <sip:ann@127.0.0.7:4000>": false} {
		b := newHarness(t)
		require.Equal(t, 200, b.ask("REGISTER sip:x", "", contact).StatusCode)
		require.Equal(t, behindNAT, len(b.flowsBehindNAT(b.cfg.Name)) == 1)
		if behindNAT {
			go b.keepFlowsOpen(100 * time.Millisecond)
			require.Equal(t, wire.BlankLine, <-b.answers)
		}
		b.stop()
	}
}
