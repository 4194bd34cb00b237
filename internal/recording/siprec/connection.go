package siprec

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const (
	// answerTimeout is short, since a recorder has nobody to ring, and the voice waits meanwhile.
	answerTimeout = 3 * time.Second
	probeInterval = 3 * time.Second
	maxMessage    = 64 << 10
	allowed       = "Allow: INVITE, ACK, BYE, CANCEL, OPTIONS, UPDATE\r\n"
)

var errSilent = fmt.Errorf("it did not answer within %v", answerTimeout)

// connection carries all dialogs with one address, in both directions. It is reliable, so nothing is retransmitted.
type connection struct {
	conn     net.Conn
	address  *model.GatewayAddress
	local    netip.AddrPort
	identity string
	closed   context.Context
	close    context.CancelCauseFunc
	writing  sync.Mutex

	mu      sync.Mutex
	waiting map[string]chan *sip.Response // By branch.
	dialogs map[string]*dialog            // By Call-ID.
	heardAt time.Time
}

func newConnection(conn net.Conn, address *model.GatewayAddress, local netip.AddrPort, identity string) *connection {
	c := &connection{
		conn: conn, address: address, local: local, identity: identity,
		waiting: map[string]chan *sip.Response{}, dialogs: map[string]*dialog{}, heardAt: time.Now(),
	}
	c.closed, c.close = context.WithCancelCause(context.Background())
	return c
}

// serve returns why the connection has ended.
func (c *connection) serve(ctx context.Context) error {
	var workers sync.WaitGroup
	workers.Go(func() { c.close(c.read()) })
	workers.Go(c.probe)
	select {
	case <-ctx.Done():
		c.close(ctx.Err())
	case <-c.closed.Done():
	}
	c.conn.Close()
	workers.Wait()
	return context.Cause(c.closed)
}

func (c *connection) read() error {
	parser := sip.NewParser()
	parser.MaxMessageLength = maxMessage
	stream, buffer := parser.NewSIPStream(), make([]byte, 16<<10)
	defer stream.Close()
	for {
		size, err := c.conn.Read(buffer)
		if errors.Is(err, io.EOF) {
			return errors.New("it closed the connection")
		} else if err != nil {
			return err
		}
		if err := stream.ParseSIPStream(buffer[:size], c.receive); err != nil && !errors.Is(err, sip.ErrParseSipPartial) {
			return errors.New("it sent a message that is malformed, or larger than 64 KiB")
		}
	}
}

// probe finds a recorder that has frozen or lost its power. One that has never answered an OPTIONS is left to TCP's keep-alive.
func (c *connection) probe() {
	for hasAnswered := false; wake.Sleep(c.closed, probeInterval) == nil; {
		target := c.target()
		head := fmt.Sprintf("From: <%s>;tag=%s\r\nTo: <%s>\r\nCall-ID: %s\r\nCSeq: 1 OPTIONS\r\n", c.identity, rand.Text(), target, rand.Text())
		_, err := c.request(c.closed, request{method: sip.OPTIONS, target: target, branch: newBranch(), head: head})
		if err != nil && hasAnswered && time.Since(c.lastHeard()) >= answerTimeout {
			c.close(err)
		}
		hasAnswered = hasAnswered || err == nil
	}
}

func (c *connection) lastHeard() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.heardAt
}

func (c *connection) transport() string { return ";transport=" + strings.ToLower(c.address.Transport) }

func (c *connection) target() string { return "sip:recorder@" + c.address.HostPort + c.transport() }

func (c *connection) contact() string {
	return "Contact: <sip:holdfast@" + c.local.String() + c.transport() + ">;+sip.src\r\n" // RFC 7866 6.1.1
}

func (c *connection) receive(msg sip.Message) {
	if msg.CallID() == nil || msg.Via() == nil || msg.CSeq() == nil || msg.From() == nil || msg.To() == nil {
		return
	}
	branch, _ := msg.Via().Params.Get("branch")
	c.mu.Lock()
	c.heardAt = time.Now()
	d, answers := c.dialogs[msg.CallID().Value()], c.waiting[branch]
	c.mu.Unlock()
	switch msg := msg.(type) {
	case *sip.Response:
		if msg.IsProvisional() || msg.CSeq().MethodName == sip.CANCEL {
			return
		}
		if msg.CSeq().MethodName == sip.INVITE {
			c.acknowledge(msg, branch, d == nil)
		}
		select {
		case answers <- msg:
		default:
		}
	case *sip.Request:
		c.serveRequest(msg, d)
	}
}

// acknowledge needs no state, so it also serves a response that is repeated or late. A dialog that nobody wants any more gets a BYE.
func (c *connection) acknowledge(res *sip.Response, branch string, isUnwanted bool) {
	head := func(cseq uint32, method sip.RequestMethod) string {
		return fmt.Sprintf("From: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %s\r\n",
			res.From().Value(), res.To().Value(), res.CallID().Value(), cseq, method)
	}
	cseq := res.CSeq().SeqNo
	if !res.IsSuccess() { // RFC 3261 17.1.1.3
		c.send(request{method: sip.ACK, target: c.target(), branch: branch, head: head(cseq, sip.ACK)})
		return
	}
	target, routes := c.routeOf(res)
	c.mu.Lock()
	if d := c.dialogs[res.CallID().Value()]; d != nil && cseq > 1 { // Only the first response sets the route (RFC 3261 12.2.1.2).
		routes = d.routes
	}
	c.mu.Unlock()
	c.send(request{method: sip.ACK, target: target, branch: newBranch(), head: routes + head(cseq, sip.ACK)})
	if isUnwanted && cseq == 1 {
		c.send(request{method: sip.BYE, target: target, branch: newBranch(), head: routes + head(cseq+1, sip.BYE)})
	}
}

// routeOf returns where the requests of a dialog go (RFC 3261 12.1.2).
func (c *connection) routeOf(res *sip.Response) (target, routes string) {
	for _, h := range res.GetHeaders("Record-Route") {
		routes = "Route: " + h.Value() + "\r\n" + routes
	}
	if contact := res.Contact(); contact != nil {
		return contact.Address.String(), routes
	}
	return c.target(), routes
}

func (c *connection) serveRequest(req *sip.Request, d *dialog) {
	switch {
	case req.Method == sip.ACK:
	case req.Method == sip.OPTIONS:
		c.respond(req, 200, "OK", nil)
	case d == nil:
		c.respond(req, 481, "Call/Transaction Does Not Exist", nil)
	default:
		d.serve(req)
	}
}

// respond takes SDP, or nil.
func (c *connection) respond(req *sip.Request, status int, reason string, sdp []byte) {
	res := sip.NewResponseFromRequest(req, status, reason, sdp)
	for line := range strings.Lines(allowed + c.contact()) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		res.AppendHeader(sip.NewHeader(name, value))
	}
	if sdp != nil {
		res.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	}
	c.write(res.String())
}

type request struct {
	method               sip.RequestMethod
	target, branch, head string
	body                 []byte
}

func newBranch() string { return sip.RFC3261BranchMagicCookie + rand.Text() }

// request returns the final response.
func (c *connection) request(ctx context.Context, req request) (*sip.Response, error) {
	answers := make(chan *sip.Response, 1)
	c.mu.Lock()
	c.waiting[req.branch] = answers
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, req.branch)
	}()
	c.send(req)
	select {
	case res := <-answers:
		return res, nil
	case <-time.After(answerTimeout):
		return nil, errSilent
	case <-c.closed.Done():
		return nil, context.Cause(c.closed)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (c *connection) send(req request) {
	c.write(fmt.Sprintf("%s %s SIP/2.0\r\nVia: SIP/2.0/%s %s;branch=%s\r\nMax-Forwards: 70\r\n%sContent-Length: %d\r\n\r\n%s",
		req.method, req.target, c.address.Transport, c.local, req.branch, req.head, len(req.body), req.body))
}

// write closes the connection if it fails.
func (c *connection) write(message string) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.closed.Err() != nil {
		return
	}
	_ = c.conn.SetWriteDeadline(time.Now().Add(answerTimeout)) // If this fails, so does the write.
	if _, err := io.WriteString(c.conn, message); err != nil {
		c.close(err)
	}
}
