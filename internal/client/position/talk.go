package position

import (
	"context"
	"errors"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const (
	releaseTimeout = 2 * time.Second
	// aloneRetry paces the requests of a user who is alone in an emergency call, which connects before anybody has answered.
	aloneRetry = 200 * time.Millisecond
)

var errRevoked = errors.New("the floor was taken away from you")

// press is one hold of the talk button.
type press struct {
	line    *line
	ctx     context.Context
	release context.CancelFunc
	done    chan struct{} // It is closed when the floor has been given back.
}

// isOn reports whether the press is still seeing to the floor of a line. No press is.
func (h *press) isOn(l *line) bool {
	if h == nil || h.line != l {
		return false
	}
	select {
	case <-h.done:
		return false
	default:
		return true
	}
}

func (p *position) beginPress(key string) work {
	p.release()
	p.mu.Lock()
	defer p.mu.Unlock()
	l, last := p.line(key), p.press
	if l == nil {
		return failed(errNoSuchLine)
	}
	h := &press{line: l, done: make(chan struct{})}
	h.ctx, h.release = context.WithCancel(p.ctx)
	p.press = h
	return func(context.Context) (any, error) {
		defer close(h.done)
		defer h.release()
		if last.isOn(l) { // Or its Floor Release could follow our Floor Request.
			<-last.done
		}
		err := p.talk(h.ctx, l)
		if h.ctx.Err() != nil {
			return nil, nil
		}
		return nil, err
	}
}

func (p *position) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.microphone.Store(nil)
	if p.press != nil {
		p.press.release()
	}
}

// talk holds the floor until ctx ends. If the group moves to another call meanwhile, it asks again there.
func (p *position) talk(ctx context.Context, l *line) error {
	for ctx.Err() == nil {
		c, err := p.callToTalkIn(l)
		if err == nil {
			err = c.Answered(ctx)
		}
		if err == nil {
			err = p.holdFloor(ctx, c)
		}
		p.mu.Lock()
		// A chat group's call is always there to join again, as after an isolation. A prearranged one that has ended stays so.
		canRejoin := errors.Is(err, radio.ErrReleased) && l.unmonitor != nil && !p.gateway.cfg.Directory.Group(l.key).GetPrearranged()
		hasMoved := c != nil && c.Err() != nil && (l.current() != nil || canRejoin)
		p.mu.Unlock()
		if !hasMoved {
			return err
		}
	}
	return nil
}

// callToTalkIn starts the call of a monitored group that has none.
func (p *position) callToTalkIn(l *line) (*radio.Call, error) {
	p.mu.Lock()
	c, isMonitored := l.current(), l.unmonitor != nil
	p.mu.Unlock()
	switch {
	case c != nil:
		return c, nil
	case !isMonitored:
		return nil, errNoSuchLine
	}
	c, _, err := p.dial(l.key, false, radio.ImplicitRequest())
	return c, err
}

func (p *position) holdFloor(ctx context.Context, c *radio.Call) error {
	if c.HasFloorControl() {
		defer p.releaseFloor(c)
		if err := requestFloor(ctx, c); err != nil {
			return err
		}
	}
	p.mu.Lock()
	if ctx.Err() == nil { // A release, which takes the lock too, must have the last word.
		p.microphone.Store(c)
	}
	p.mu.Unlock()
	defer p.microphone.CompareAndSwap(c, nil)
	hasFloorControl := c.HasFloorControl()
	if _, err := c.Await(ctx, func(s radio.State) bool { return hasFloorControl && s.Floor != radio.FloorGranted }); err != nil {
		return err
	}
	return errRevoked
}

// requestFloor returns nil when the floor is granted, which may be after a wait in its queue.
func requestFloor(ctx context.Context, c *radio.Call) error {
	for c.State().Floor != radio.FloorGranted {
		_, err := c.RequestFloor(ctx)
		denial, isDenied := errors.AsType[*radio.Denial](err)
		if isDenied && denial.Cause == floormsg.DenyAlone && c.State().Level != model.Normal {
			err = wake.Sleep(ctx, aloneRetry)
		} else if err == nil {
			// Whatever ends the wait but a grant, a repeated request keeps its place in the queue.
			_, err = c.Await(ctx, func(s radio.State) bool { return s.Floor != radio.FloorQueued })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// releaseFloor outlasts the position, so that a page that vanishes in mid-sentence does not keep the floor.
func (p *position) releaseFloor(c *radio.Call) {
	ctx, cancel := context.WithTimeout(p.gateway.ctx, releaseTimeout)
	defer cancel()
	_ = c.ReleaseFloor(ctx) // The floor ends a silent talker's turn by itself.
}
