package radio

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// Why a call ended, other than by a *Refusal or a failure to reach the server.
var (
	ErrHungUp    = errors.New("the user ended the call")
	ErrReleased  = errors.New("the server ended the call")
	ErrCancelled = errors.New("the server cancelled its invitation")
)

// Phase is how far a call has come.
type Phase int

// The phases, in order.
const (
	Calling Phase = iota
	Ringing
	Established
	Ended
)

// State is a call as its radio sees it.
type State struct {
	Phase Phase
	Level model.Level
	// Priority is the Resource-Priority that the server last set, or "".
	Priority string
	// Node and Media are where the radio sends SIP and RTP.
	Node, Media netip.AddrPort

	// Session is the identity of the call that a pre-established session is connected to, or "".
	Session string

	Floor     Floor
	Talker    string // Who has the floor, this user included.
	Indicator uint16 // Of the latest floor message that had one.
}

// Call is a radio's leg of a private or group call. It is safe for concurrent use.
type Call struct {
	// Messages has the requests that came in the call's dialog, and the responses to its INVITEs.
	Messages Feed[Message]
	// FloorMessages has every floor message that came.
	FloorMessages Feed[FloorMessage]

	radio      *Radio
	dialog     *dialog
	invitation Message // Of a call that we were invited to.
	inviteTx   *sip.ServerTx
	ctx        context.Context
	finish     context.CancelCauseFunc
	sockets    [FloorControl + 1]*socket
	voice      sender
	srtp       srtpSession
	mediaMoved wake.Signal
	// offering is held through an INVITE of ours, and requesting through a floor exchange.
	offering, requesting sync.Mutex

	mu      sync.Mutex
	changed signal
	state   State
	kind    string // The session type.
	group   string
	session
	floor      participant
	inviting   bool         // An INVITE of ours awaits its final response.
	proceeding *sip.Request // Our first INVITE, once it may be cancelled.
	rseq       string       // Of the last reliable provisional response.
	acked      uint32       // The highest CSeq that the server has acknowledged.
	timer      *time.Timer  // The session timer.
}

func (r *Radio) newCall(d *dialog, kind, group string, floorControl bool) (*Call, error) {
	c := &Call{radio: r, dialog: d, kind: kind, group: group, mediaMoved: wake.NewSignal()}
	c.ctx, c.finish = context.WithCancelCause(context.Background())
	if err := c.openMedia(floorControl); err != nil {
		c.end(err)
		return nil, err
	}
	return c, nil
}

// Radio returns the radio that the call belongs to.
func (c *Call) Radio() *Radio { return c.radio }

// Invitation returns the INVITE of a call that came from [Radio.Calls].
func (c *Call) Invitation() Message { return c.invitation }

// IsIncoming reports whether the call came from [Radio.Calls].
func (c *Call) IsIncoming() bool { return c.inviteTx != nil }

// HasFloorControl is false for a full-duplex call.
func (c *Call) HasFloorControl() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sockets[FloorControl] != nil && (!c.remote[RTP].IsValid() || c.remote[FloorControl].Port() != 0)
}

// Identity returns the MCPTT session identity.
func (c *Call) Identity() string {
	target := c.dialog.remoteTarget()
	return target.String()
}

// State returns the call's state now.
func (c *Call) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state
}

// Err returns why the call ended, or nil.
func (c *Call) Err() error { return context.Cause(c.ctx) }

// Await waits for a state that satisfies want, which must not call the Call's methods.
// A state that passes quickly may be missed. If the call ends first, the error says why.
func (c *Call) Await(ctx context.Context, want func(State) bool) (State, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.await(ctx, func() bool { return want(c.state) })
	return c.state, err
}

// Answered waits until the call is established.
func (c *Call) Answered(ctx context.Context) error {
	_, err := c.Await(ctx, func(s State) bool { return s.Phase == Established })
	return err
}

// await needs the lock.
func (c *Call) await(ctx context.Context, done func() bool) error {
	for !done() {
		if c.state.Phase == Ended {
			return c.Err()
		}
		if err := c.changed.wait(ctx, &c.mu); err != nil {
			return err
		}
	}
	return nil
}

// update changes the call under its lock, and wakes whoever waits.
func (c *Call) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	c.state.Node, _ = c.dialog.peer()
	c.changed.raise()
}

// advance needs the lock. Responses can overtake each other, but a call never goes back.
func (c *Call) advance(to Phase) { c.state.Phase = max(c.state.Phase, to) }

// Hangup ends the call in the way that its phase allows: BYE, CANCEL or 603.
func (c *Call) Hangup(ctx context.Context) error {
	switch phase := c.State().Phase; {
	case phase == Ended:
		return nil
	case phase < Established && c.inviteTx != nil:
		return c.Decline(sip.StatusGlobalDecline)
	case phase < Established:
		return c.cancel(ctx)
	}
	defer c.end(ErrHungUp)
	_, err := c.dialog.do(ctx, request{method: sip.BYE})
	return err
}

func (c *Call) end(why error) {
	c.update(func() {
		c.finish(why)
		c.advance(Ended)
		if c.timer != nil {
			c.timer.Stop()
		}
	})
	c.radio.removeUsage(c.dialog.callID)
	c.closeMedia()
	c.Messages.close(c.Err())
	c.FloorMessages.close(c.Err())
}

// applyInfo needs the lock. It takes the call's condition from an Info that the server sent or accepted.
func (c *Call) applyInfo(info *model.Info) {
	switch level := &c.state.Level; {
	case info.GetEmergency() == model.True:
		*level = model.Emergency
	case info.GetImminentPeril() == model.True:
		*level = model.ImminentPeril
	case info.GetEmergency() == model.False, info.GetImminentPeril() == model.False && *level == model.ImminentPeril:
		*level = model.Normal
	}
}
