package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"
	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
)

// rawPhone is a SIP phone whose every SDP is a test's own text. It has one call at a time, and does only what it is told.
type rawPhone struct {
	tc       *testCluster
	user     string
	sip, rtp *net.UDPConn

	callID, target, local, remote string
	cseq                          int
	relay                         netip.AddrPort

	mu      sync.Mutex
	packets [][]byte
}

func (tc *testCluster) rawPhone(user string) *rawPhone {
	tc.t.Helper()
	host := tc.ClientAddress(0)
	p := &rawPhone{tc: tc, user: user, sip: tc.rawSIP(host, tc.Nodes[0].SIP).UDPConn}
	var err error
	p.rtp, err = net.ListenUDP("udp", &net.UDPAddr{IP: host.AsSlice()})
	tc.must(err)
	tc.must(p.rtp.SetReadBuffer(1 << 20))
	tc.t.Cleanup(func() { p.rtp.Close() })
	go p.listen()
	p.begin("sip:"+testbed.Domain, user)
	require.Equal(tc.t, sip.StatusOK, p.request("REGISTER", "", "").StatusCode)
	return p
}

func (p *rawPhone) listen() {
	for buffer := make([]byte, 2048); ; {
		n, err := p.rtp.Read(buffer)
		if err != nil {
			return
		}
		p.mu.Lock()
		p.packets = append(p.packets, bytes.Clone(buffer[:n]))
		p.mu.Unlock()
	}
}

// takePackets returns what has come to the RTP port since it was last called.
func (p *rawPhone) takePackets() (packets [][]byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	packets, p.packets = p.packets, nil
	return packets
}

func (p *rawPhone) sendRTP(packet []byte) {
	_, err := p.rtp.WriteToUDPAddrPort(packet, p.relay)
	p.tc.must(err)
}

// sdp completes media lines, in which PORT stands for the phone's own.
func (p *rawPhone) sdp(lines ...string) string {
	local := p.rtp.LocalAddr().(*net.UDPAddr)
	media := strings.ReplaceAll(strings.Join(lines, "\r\n"), "PORT", strconv.Itoa(local.Port))
	return fmt.Sprintf("v=0\r\no=- 1 %d IN IP4 %s\r\ns=-\r\nc=IN IP4 %[2]s\r\nt=0 0\r\n%s\r\n", p.cseq, local.IP, media)
}

var audioPort = regexp.MustCompile(`m=audio ([1-9]\d*)`)

func (p *rawPhone) noteRelay(sdp []byte) {
	if found := audioPort.FindSubmatch(sdp); found != nil {
		port, _ := strconv.Atoi(string(found[1]))
		p.relay = netip.AddrPortFrom(p.tc.Nodes[0].SIP.Addr(), uint16(port))
	}
}

func (p *rawPhone) begin(target, to string) {
	p.cseq++
	p.callID, p.target = fmt.Sprintf("%s-%d", nameOf(p.user), p.cseq), target
	p.local, p.remote = "<"+p.user+">;tag=t"+p.callID, "<"+to+">"
}

func (p *rawPhone) write(start, headers, contentType, content string) {
	if content != "" {
		headers += "Content-Type: " + contentType + "\r\n"
	}
	_, err := fmt.Fprintf(p.sip, "%s\r\n%sContact: <sip:phone@%s>\r\nContent-Length: %d\r\n\r\n%s",
		start, headers, p.sip.LocalAddr(), len(content), content)
	p.tc.must(err)
}

func (p *rawPhone) send(method, headers, contentType, content string) {
	headers = fmt.Sprintf("Via: SIP/2.0/UDP %s;branch=z9hG4bK%d\r\nFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %[2]d %[6]s\r\n%s",
		p.sip.LocalAddr(), p.cseq, p.local, p.remote, p.callID, method, headers)
	p.write(method+" "+p.target+" SIP/2.0", headers, contentType, content)
}

// next returns the next message that is wanted, and passes over all others.
func (p *rawPhone) next(want func(sip.Message) bool) sip.Message {
	p.tc.t.Helper()
	p.tc.must(p.sip.SetReadDeadline(time.Now().Add(testTimeout / 3)))
	for {
		buffer := make([]byte, 1<<13)
		n, err := p.sip.Read(buffer)
		p.tc.must(err)
		if msg, err := sip.ParseMessage(buffer[:n]); err == nil && want(msg) {
			return msg
		}
	}
}

// start sends a request, and again with credentials if it is challenged. It returns the first response to that.
func (p *rawPhone) start(method, contentType, content string) *sip.Response {
	p.tc.t.Helper()
	p.cseq++
	p.send(method, "", contentType, content)
	res := p.response(100)
	name := map[int]string{sip.StatusUnauthorized: "WWW-Authenticate", sip.StatusProxyAuthRequired: "Proxy-Authenticate"}[res.StatusCode]
	if name == "" {
		return res
	}
	challenge, err := digest.ParseChallenge(res.GetHeader(name).Value())
	p.tc.must(err)
	proof, err := digest.Digest(challenge, digest.Options{
		Method: method, URI: p.target, Username: nameOf(p.user), Password: testbed.Password(p.user),
	})
	p.tc.must(err)
	p.cseq++
	p.send(method, "Authorization: "+proof.String()+"\r\n", contentType, content)
	return p.response(100)
}

func (p *rawPhone) response(least int) *sip.Response {
	p.tc.t.Helper()
	res := p.next(func(msg sip.Message) bool {
		res, ok := msg.(*sip.Response)
		return ok && int(res.CSeq().SeqNo) == p.cseq && res.CallID().Value() == p.callID && res.StatusCode >= least
	}).(*sip.Response)
	if res.IsSuccess() && res.CSeq().MethodName == sip.INVITE {
		p.remote, p.target = res.To().Value(), res.Contact().Address.String()
		p.noteRelay(res.Body())
	}
	return res
}

// request returns the final response.
func (p *rawPhone) request(method, contentType, content string) *sip.Response {
	p.tc.t.Helper()
	if res := p.start(method, contentType, content); !res.IsProvisional() {
		return res
	}
	return p.response(sip.StatusOK)
}

// invite sends an INVITE in the dialog that has begun, and returns the SDP of its 200. The caller must acknowledge that.
func (p *rawPhone) invite(sdp string) string {
	p.tc.t.Helper()
	res := p.request("INVITE", "application/sdp", sdp)
	require.Equal(p.tc.t, sip.StatusOK, res.StatusCode, "%s\n%s", sdp, res)
	return string(res.Body())
}

func (p *rawPhone) acknowledge(sdp string) { p.send("ACK", "", "application/sdp", sdp) }

// join calls a group, and returns the answer.
func (p *rawPhone) join(group, offer string) string {
	p.tc.t.Helper()
	p.begin(group, group)
	defer p.acknowledge("")
	return p.invite(offer)
}

func (p *rawPhone) awaitRequest(method sip.RequestMethod) *sip.Request {
	p.tc.t.Helper()
	return p.next(func(msg sip.Message) bool {
		req, ok := msg.(*sip.Request)
		return ok && req.Method == method
	}).(*sip.Request)
}

func (p *rawPhone) respond(req *sip.Request, status int, sdp string) {
	to := req.To().Value()
	if !strings.Contains(to, ";tag=") {
		to += ";tag=callee"
	}
	p.callID, p.target, p.local, p.remote = req.CallID().Value(), req.Contact().Address.String(), to, req.From().Value()
	p.noteRelay(req.Body())
	headers := fmt.Sprintf("%s\r\n%s\r\nTo: %s\r\n%s\r\n%s\r\n", req.Via(), req.From(), to, req.CallID(), req.CSeq())
	p.write(fmt.Sprintf("SIP/2.0 %d So Be It", status), headers, "application/sdp", sdp)
}

func (p *rawPhone) pressByINFO(key string) {
	p.tc.t.Helper()
	require.Equal(p.tc.t, sip.StatusOK, p.request("INFO", "application/dtmf-relay", "Signal="+key+"\r\nDuration=160\r\n").StatusCode)
}

func (p *rawPhone) hangUp() {
	p.tc.t.Helper()
	require.Equal(p.tc.t, sip.StatusOK, p.request("BYE", "", "").StatusCode)
}
