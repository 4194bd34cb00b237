package e2e

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/textproto"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
)

const gatewayTLSPort = 5061

// rawGateway is the SIP of a telephone gateway over mutual TLS, which Debian's SIPp is built without. It answers probes
// by itself, and otherwise does only what it is told.
type rawGateway struct {
	tc       *testCluster
	tls      *tls.Config
	received chan gatewayMessage
}

// gatewayMessage is a message, and the connection that it came by.
type gatewayMessage struct {
	sip.Message
	conn net.Conn
}

func (tc *testCluster) rawGateway() *rawGateway {
	address := tc.gatewayAt(gatewayTLSPort)
	config := tc.Authority().Client(testbed.Domain)
	config.Certificates = []tls.Certificate{tc.Authority().Issue("pstn.test", address.Addr().AsSlice())}
	config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
	config.ClientCAs.AppendCertsFromPEM(tc.Authority().PEM())
	listener, err := tls.Listen("tcp", address.String(), config)
	tc.must(err)
	tc.t.Cleanup(func() { listener.Close() })
	g := &rawGateway{tc: tc, tls: config, received: make(chan gatewayMessage, 64)}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go g.serve(conn)
		}
	}()
	return g
}

// serve reads a connection until its node closes it.
func (g *rawGateway) serve(conn net.Conn) {
	defer conn.Close()
	for stream := bufio.NewReader(conn); ; {
		msg, err := readFramed(stream)
		if err != nil {
			return
		}
		if req, ok := msg.(*sip.Request); ok && req.Method == sip.OPTIONS {
			_, _ = io.WriteString(conn, sip.NewResponseFromRequest(req, sip.StatusOK, "OK", nil).String()) // The next read fails too.
			continue
		}
		g.received <- gatewayMessage{msg, conn}
	}
}

// readFramed reads one message of a stream (RFC 3261 18.3).
func readFramed(stream *bufio.Reader) (sip.Message, error) {
	var head []byte
	for length := 0; ; {
		line, err := stream.ReadString('\n')
		if err != nil {
			return nil, err
		}
		head = append(head, line...)
		if value, found := strings.CutPrefix(line, "Content-Length:"); found {
			length, _ = strconv.Atoi(textproto.TrimString(value))
		}
		if line != "\r\n" {
			continue
		}
		content := make([]byte, length)
		if _, err := io.ReadFull(stream, content); err != nil {
			return nil, err
		}
		return sip.ParseMessage(append(head, content...))
	}
}

// next returns the next message whose first line begins so, and passes over all others.
func (g *rawGateway) next(start string) gatewayMessage {
	g.tc.t.Helper()
	for passed := ""; ; {
		select {
		case m := <-g.received:
			if strings.HasPrefix(m.String(), start) {
				return m
			}
			passed += m.String()
		case <-g.tc.ctx.Done():
			require.FailNow(g.tc.t, "the gateway got no "+start, passed)
		}
	}
}

func (g *rawGateway) contact() string {
	return fmt.Sprintf("<sip:%s;transport=tls>", g.tc.gatewayAt(gatewayTLSPort))
}

// accept answers a request with 200.
func (g *rawGateway) accept(m gatewayMessage, sdp string) {
	res := sip.NewResponseFromRequest(m.Message.(*sip.Request), sip.StatusOK, "OK", []byte(sdp))
	if sdp != "" {
		res.AppendHeader(sip.NewHeader("Contact", g.contact()))
		res.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	}
	_, err := io.WriteString(m.conn, res.String())
	g.tc.must(err)
}

// dial calls a number on a connection of the gateway's own. It returns the answer, and a way to end the call.
func (g *rawGateway) dial(n *testbed.Node, number, offer string) (answer string, hangUp func()) {
	g.tc.t.Helper()
	local := g.tc.gatewayAt(gatewayTLSPort)
	conn, err := tls.DialWithDialer(&net.Dialer{LocalAddr: &net.TCPAddr{IP: local.Addr().AsSlice()}}, "tcp", n.TLS.String(), g.tls)
	g.tc.must(err)
	go g.serve(conn)
	target := fmt.Sprintf("sip:%s@%s;user=phone", number, testbed.Domain)
	to := "<" + target + ">"
	send := func(method string, cseq int, headers, content string) {
		_, err := fmt.Fprintf(conn, "%s %s SIP/2.0\r\nVia: SIP/2.0/TLS %s;branch=z9hG4bK%[1]s\r\nMax-Forwards: 70\r\n"+
			"From: <%[4]s>;tag=phone\r\nTo: %s\r\nCall-ID: dialled\r\nCSeq: %d %[1]s\r\n%[7]sContent-Length: %d\r\n\r\n%s",
			method, target, local, telephone, to, cseq, headers, len(content), content)
		g.tc.must(err)
	}
	send("INVITE", 1, "Contact: "+g.contact()+"\r\nContent-Type: application/sdp\r\n", offer)
	res := g.next("SIP/2.0 200").Message.(*sip.Response)
	target, to = res.Contact().Address.String(), res.To().Value()
	send("ACK", 1, "", "")
	return string(res.Body()), func() {
		send("BYE", 2, "", "")
		g.next("SIP/2.0 200")
	}
}
