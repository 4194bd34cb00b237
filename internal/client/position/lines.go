package position

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"holdfast/internal/client/radio"
	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

const (
	// maxLines is the number of voice tracks that a page opens. The lines that cannot be monitored are left for other calls.
	maxLines     = 24
	maxMonitored = 20

	statusForbidden = 403
	statusBusy      = 486
	statusGivenUp   = 487
)

var (
	errNoSuchLine = errors.New("that call has ended")
	errNoCall     = errors.New("there is no call on that line")
)

// line is a group that the position monitors, or any other call that it is in. The position's lock guards it.
type line struct {
	key     string // The group's ID, or in a private call the other user's.
	slot    int
	private bool
	// isKnown says that the core has confirmed the key, by a call or by a membership.
	// The key of a resumed call is only what the page says.
	isKnown, isResumed bool
	// unmonitor is nil unless the line is monitored.
	unmonitor context.CancelFunc
	// calls is oldest first. There are two while an invitation crosses our own INVITE, or moves the group to another call.
	calls   []*radio.Call
	trouble string
	// raisedBy is the user who last raised distress in its call.
	raisedBy string
	// A regroup's line calls via one of the user's own groups, whose line is then patchedTo it.
	isRegroup      bool
	via, patchedTo string
}

// current returns the newest call that is connected, or else the newest, or nil.
func (l *line) current() (newest *radio.Call) {
	for _, c := range slices.Backward(l.calls) {
		switch c.State().Phase {
		case radio.Established:
			return c
		case radio.Calling, radio.Ringing:
			newest = cmp.Or(newest, c)
		case radio.Ended:
		}
	}
	return newest
}

func (l *line) noteRaiser(info *model.Info) {
	switch {
	case info.Emergency == model.True, info.ImminentPeril == model.True:
		l.raisedBy = cmp.Or(info.CallingUser, l.raisedBy)
	case info.Emergency == model.False:
		l.raisedBy = ""
	}
}

// line needs the lock. It returns nil if there is none.
func (p *position) line(key string) *line {
	if i := slices.IndexFunc(p.lines, func(l *line) bool { return l.key == key }); i >= 0 {
		return p.lines[i]
	}
	return nil
}

// ensureLine needs the lock.
func (p *position) ensureLine(key string, private bool) (*line, error) {
	if l := p.line(key); l != nil {
		return l, nil
	}
	switch {
	case p.ctx.Err() != nil: // Its lines may have been given back.
		return nil, context.Cause(p.ctx)
	case len(p.lines) == maxLines:
		return nil, fmt.Errorf("this position has %d groups and calls: leave one first", maxLines)
	case !take(p.gateway.lines):
		return nil, fmt.Errorf("the positions of this node have %d groups and calls, which is all that its file descriptors allow",
			cap(p.gateway.lines))
	}
	l := &line{key: key, private: private, isKnown: p.isMember(key)}
	for slices.ContainsFunc(p.lines, func(other *line) bool { return other.slot == l.slot }) {
		l.slot++
	}
	p.lines = append(p.lines, l)
	return l, nil
}

func (p *position) isMember(group string) bool {
	return p.gateway.cfg.Directory.Group(group).HasMember(p.radio.User())
}

// tidy needs the lock. It follows each change of a line, and closes one that has no use left.
func (p *position) tidy(l *line) {
	if i := slices.Index(p.lines, l); i >= 0 && l.unmonitor == nil && len(l.calls) == 0 {
		p.lines = slices.Delete(p.lines, i, i+1)
		<-p.gateway.lines
	}
	p.changed.Raise()
}

// attach needs the lock. It puts a call on its line until the call ends.
func (p *position) attach(l *line, c *radio.Call) {
	l.calls = append(l.calls, c)
	p.tidy(l)
	go func() {
		p.watch(l, c)
		p.mu.Lock()
		defer p.mu.Unlock()
		l.calls = slices.DeleteFunc(l.calls, func(other *radio.Call) bool { return other == c })
		if radio.StatusOf(c.Err()) != 0 && len(l.calls) == 0 {
			l.trouble = explain(c.Err())
		}
		p.tidy(l)
	}()
}

// watch returns when the call has ended.
func (p *position) watch(l *line, c *radio.Call) {
	for seen := (radio.State{Phase: -1}); seen.Phase != radio.Ended; {
		seen, _ = c.Await(context.Background(), func(s radio.State) bool { return s != seen }) // The phase says when it has ended.
		c.FloorMessages.Drain()
		p.mu.Lock()
		for _, message := range c.Messages.Drain() {
			l.noteRaiser(message.Info())
		}
		if seen.Phase == radio.Established {
			l.isKnown, l.trouble = l.isKnown || !l.isResumed, ""
		}
		// A callee can be given the floor unasked, and so can a place in the queue just as it is given up.
		isUnwanted := seen.Floor == radio.FloorGranted && !p.press.isOn(l)
		p.mu.Unlock()
		if isUnwanted {
			go p.releaseFloor(c)
		}
		p.changed.Raise()
	}
}

// dial returns the line's call, and makes one if there is none. isNew says which.
func (p *position) dial(key string, private bool, options ...radio.Option) (c *radio.Call, isNew bool, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l, err := p.ensureLine(key, private)
	if err != nil {
		return nil, false, err
	}
	if c := l.current(); c != nil {
		return c, false, nil
	}
	kind := "" // The core knows the group's.
	if private {
		kind = model.Private
	}
	if l.via != "" {
		options = append(options, radio.Via(l.via))
	}
	c, err = p.radio.Dial(kind, key, options...)
	if err != nil {
		p.tidy(l)
		return nil, false, err
	}
	p.attach(l, c)
	return c, true, nil
}

func (p *position) hangUp(c *radio.Call) {
	ctx, cancel := context.WithTimeout(p.ctx, requestTimeout)
	defer cancel()
	_ = c.Hangup(ctx) // The core ends a leg that stays silent.
}

func (p *position) answerCalls() {
	for {
		c, err := p.radio.Calls.Next(p.ctx)
		if err != nil {
			return
		}
		switch accepted, rings := p.offer(c); {
		case !accepted:
			_ = c.Decline(statusBusy) // It may have been cancelled.
		case !rings:
			_ = c.Answer()
		}
	}
}

// offer finds a line for an invitation. It turns down the ordinary call of a group that the user has chosen not to monitor.
func (p *position) offer(c *radio.Call) (accepted, rings bool) {
	info, inDistress := c.Invitation().Info(), c.State().Level != model.Normal
	private := info.CallingGroup == ""
	key := cmp.Or(info.CallingGroup, info.CallingUser, c.Invitation().Sender())
	p.mu.Lock()
	defer p.mu.Unlock()
	p.followRegroups()
	if p.line(key) == nil && p.isMember(key) && !inDistress {
		return false, false
	}
	l, err := p.ensureLine(key, private)
	if err != nil {
		return false, false
	}
	l.isKnown = true
	l.noteRaiser(info)
	p.attach(l, c)
	return true, private && !c.Invitation().AsksAutomaticAnswer()
}

// view keeps a position from acting differently on an ID that its user's agency may not know of.
func (p *position) view() agency.View {
	return agency.ViewOf(p.gateway.cfg.Directory, p.radio.User(), model.AidCall)
}

func (p *position) callUser(to string) work {
	user, err := p.identity(to)
	if err != nil {
		return failed(err)
	}
	var options []radio.Option
	if p.gateway.cfg.Directory.Alias(user).In(p.view()) != nil {
		options = append(options, radio.ToAlias())
	}
	c, _, err := p.dial(user, true, options...)
	if err != nil {
		return failed(err)
	}
	return p.awaitAnswer(user, c)
}

// awaitAnswer gives the key of a call that is answered. A call can ring for longer than a request may take.
func (p *position) awaitAnswer(key string, c *radio.Call) work {
	return func(context.Context) (any, error) {
		err := c.Answered(p.ctx)
		if radio.StatusOf(err) == statusGivenUp || errors.Is(err, radio.ErrHungUp) {
			return nil, nil
		}
		return key, err
	}
}

// onCall does something with a line's call.
func (p *position) onCall(key string, do func(context.Context, *radio.Call) error) work {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.line(key)
	if l == nil {
		return failed(errNoSuchLine)
	}
	c := l.current()
	if c == nil {
		return failed(errNoCall)
	}
	return func(ctx context.Context) (any, error) { return nil, do(ctx, c) }
}

// resume takes over a call that the page had through another node. A line that cannot be resumed is left out of the state.
func (p *position) resume(r resumedLine) {
	if id, err := p.identity(r.Key); err != nil || id != r.Key {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	l, err := p.ensureLine(r.Key, r.Dialog.Group == "")
	if err != nil {
		return
	}
	if c, err := p.radio.Resume(r.Dialog); err == nil {
		l.isResumed = true
		p.attach(l, c)
	}
	p.tidy(l)
}

func (p *position) reclaim(c *radio.Call) {
	ctx, cancel := context.WithTimeout(p.ctx, requestTimeout)
	defer cancel()
	if err := c.Reclaim(ctx); err != nil { // The call has then ended, and a monitored group is joined afresh.
		p.gateway.cfg.Logger.Info("a position could not resume a call", "user", p.radio.User(), "cause", err)
	}
}

func (p *position) calls() (calls []*radio.Call) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range p.lines {
		calls = append(calls, l.calls...)
	}
	return calls
}
