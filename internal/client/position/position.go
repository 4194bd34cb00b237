package position

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
)

const (
	// beatInterval lets a page notice a frozen node well within the 3 s in which its voice must be back.
	beatInterval = 250 * time.Millisecond
	// A browser that answers no ping, or takes no message, for silenceTimeout has gone.
	pingInterval   = time.Second
	silenceTimeout = 5 * time.Second
	// resumeTime is how long the calls of a page that has vanished are left for it to resume through another node.
	resumeTime = 5 * time.Second
	// requestTimeout bounds one SIP request, and all that a position does when its user leaves.
	requestTimeout = 8 * time.Second
	// maxPending bounds the requests of one page that are not answered yet.
	maxPending = 64
)

var (
	errSignedOut = errors.New("the user has signed out")
	errBusy      = fmt.Errorf("this page has %d requests that are not answered yet", maxPending)
)

// position is one browser's radio.
type position struct {
	gateway *Gateway
	socket  *websocket.Conn
	browser netip.AddrPort
	ctx     context.Context
	end     context.CancelCauseFunc
	changed wake.Signal
	pending chan struct{} // Holds a token for each request that is being served.

	// These are set at the sign-in.
	radio *radio.Radio
	codec radio.Codec

	peer atomic.Pointer[peer]
	// microphone is the call that the browser's voice goes to.
	microphone  atomic.Pointer[radio.Call]
	affiliating sync.Mutex

	mu    sync.Mutex
	lines []*line
	// dropped has the groups that were monitored, until the user is no longer affiliated to them.
	dropped []string
	press   *press // The latest.
	unread  []radio.ShortData
}

func newPosition(g *Gateway, socket *websocket.Conn, browser netip.AddrPort) *position {
	p := &position{gateway: g, socket: socket, browser: browser, changed: wake.NewSignal(), pending: make(chan struct{}, maxPending)}
	p.ctx, p.end = context.WithCancelCause(g.ctx)
	return p
}

func (p *position) run() {
	defer p.end(nil)
	if !p.signIn() {
		return
	}
	defer func() { <-p.gateway.positions }()
	log := p.gateway.cfg.Logger.With("user", p.radio.User(), "browser", p.browser)
	log.Info("a position has signed in")
	go p.radio.StayRegistered(p.ctx, p.checkRegistration)
	go p.answerCalls()
	go p.passNotices()
	go p.passShortData()
	go p.passReceipts()
	go p.answerRemoteRequests()
	go p.sendStates()
	go p.ping()
	p.end(p.readRequests())
	_ = p.socket.CloseNow() // It may be closed already.
	log.Info("a position has ended", "cause", context.Cause(p.ctx))
	p.leave()
}

// checkRegistration ends a position whose user is refused, and its page then learns why from its next sign-in.
// A cluster that cannot serve just now may still carry the calls, and a node that is cut off closes the connection itself.
func (p *position) checkRegistration(_ netip.AddrPort, err error) {
	if isRefusedForGood(err) {
		p.end(err)
	}
}

func (p *position) readRequests() error {
	for {
		var r request
		err := wsjson.Read(p.ctx, p.socket, &r)
		switch status := websocket.CloseStatus(err); {
		case status == websocket.StatusNormalClosure, status == websocket.StatusGoingAway:
			return errSignedOut
		case err != nil:
			return err
		}
		p.serve(r)
	}
}

// work is the part of a request that waits for the cluster.
type work func(ctx context.Context) (result any, _ error)

// serve does at once what must keep the page's order, such as a press and its release, and the rest in the background.
func (p *position) serve(r request) {
	if r.Type == "release" { // It is never refused, or a microphone could stay open.
		p.release()
		return
	}
	if !take(p.pending) {
		p.answer(r, nil, errBusy)
		return
	}
	rest := p.begin(r)
	go func() {
		defer func() { <-p.pending }()
		ctx, cancel := context.WithTimeout(p.ctx, requestTimeout)
		defer cancel()
		result, err := rest(ctx)
		p.answer(r, result, err)
	}()
}

func (p *position) begin(r request) work {
	switch r.Type {
	case "offer":
		return func(ctx context.Context) (any, error) { return p.connectPeer(ctx, r.SDP) }
	case "monitor":
		return p.monitor(r.IDs)
	case "press":
		return p.beginPress(r.Line)
	case "call":
		return p.callUser(r.To)
	case "answer":
		return p.onCall(r.Line, func(_ context.Context, c *radio.Call) error { return c.Answer() })
	case "hang-up":
		return p.onCall(r.Line, func(ctx context.Context, c *radio.Call) error { return c.Hangup(ctx) })
	}
	return p.beginIncident(r)
}

func failed(err error) work { return func(context.Context) (any, error) { return nil, err } }

func (p *position) answer(r request, result any, err error) {
	if err != nil {
		p.send(reply{Type: "reply", ID: r.ID, Error: explain(err)})
		return
	}
	p.send(reply{Type: "reply", ID: r.ID, Result: result})
}

func (p *position) send(message any) {
	ctx, cancel := context.WithTimeout(p.ctx, silenceTimeout)
	defer cancel()
	if err := wsjson.Write(ctx, p.socket, message); err != nil {
		p.end(err)
	}
}

func (p *position) sendStates() {
	for beats := time.Tick(beatInterval); ; {
		select {
		case <-p.ctx.Done():
			return
		case <-p.changed:
			p.send(state{Type: "state", Lines: p.describeLines()})
		case <-beats:
			user := p.gateway.cfg.Directory.User(p.radio.User())
			p.send(beat{Type: "beat", Isolated: p.gateway.cfg.Node.IsIsolated(), ShutOut: user == nil || user.Disabled})
			p.reviewRegroups()
		}
	}
}

// ping relies on the browser itself, which answers even while it holds back the timers of a hidden tab.
func (p *position) ping() {
	for wake.Sleep(p.ctx, pingInterval) == nil {
		ctx, cancel := context.WithTimeout(p.ctx, silenceTimeout)
		err := p.socket.Ping(ctx)
		cancel()
		if err != nil {
			p.end(err)
		}
	}
}

// leave ends the calls. A page that has vanished may have taken them to another node, under the same instance. Its dialogs
// then have a higher CSeq, so our BYE is refused (RFC 3261 12.2.2), but a deregistration would remove its new binding.
func (p *position) leave() {
	defer p.closeRadio()
	p.peer.Swap(nil).close()
	signedOut := errors.Is(context.Cause(p.ctx), errSignedOut)
	if !signedOut && wake.Sleep(p.gateway.ctx, resumeTime) != nil {
		return
	}
	ctx, cancel := context.WithTimeout(p.gateway.ctx, requestTimeout)
	defer cancel()
	var hangingUp sync.WaitGroup
	for _, c := range p.calls() {
		hangingUp.Go(func() { _ = c.Hangup(ctx) }) // The core ends a leg that stays silent.
	}
	hangingUp.Wait()
	if signedOut {
		_ = p.radio.Deregister(ctx) // The binding ends with its connection too.
	}
}

func (p *position) closeRadio() {
	p.radio.Close()
	p.mu.Lock()
	defer p.mu.Unlock()
	for range p.lines {
		<-p.gateway.lines
	}
	p.lines = nil
}
