package position

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// Staying affiliated to the monitored groups, and in their calls.

const (
	// A chat group's call is joined again after firstRetry, and then half as often each time, down to lastRetry.
	firstRetry = 200 * time.Millisecond
	lastRetry  = 15 * time.Second
)

var errNotAffiliated = errors.New("the user is not affiliated yet")

// monitor makes these the groups that the position listens to.
func (p *position) monitor(groups []string) work {
	if len(groups) > maxMonitored {
		return failed(fmt.Errorf("a position can monitor %d groups", maxMonitored))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range slices.Clone(p.lines) {
		if l.unmonitor != nil && !l.isRegroup && !slices.Contains(groups, l.key) {
			p.dropped = append(p.dropped[max(0, len(p.dropped)-maxListedGroups):], l.key)
			p.stopMonitoring(l)
		}
	}
	var faults []error
	for _, group := range groups {
		faults = append(faults, p.monitorGroup(group))
	}
	return func(ctx context.Context) (any, error) { return nil, cmp.Or(append(faults, p.affiliate(ctx))...) }
}

// monitorGroup needs the lock.
func (p *position) monitorGroup(group string) error {
	if id, err := p.identity(group); err != nil || id != group {
		return fmt.Errorf("%q is not a group's whole ID", group)
	}
	l, err := p.ensureLine(group, false)
	if err == nil {
		p.startMonitoring(l)
	}
	return err
}

// startMonitoring needs the lock.
func (p *position) startMonitoring(l *line) {
	if l.unmonitor != nil || l.private {
		return
	}
	var ctx context.Context
	ctx, l.unmonitor = context.WithCancel(p.ctx)
	p.tidy(l)
	go p.stayJoined(ctx, l)
}

// stopMonitoring needs the lock.
func (p *position) stopMonitoring(l *line) {
	l.unmonitor()
	l.unmonitor = nil
	for _, c := range l.calls {
		go p.hangUp(c)
	}
	p.tidy(l)
}

// affiliate keeps the groups that the user's other devices have chosen, since a PUBLISH replaces the whole set.
func (p *position) affiliate(ctx context.Context) error {
	p.affiliating.Lock()
	defer p.affiliating.Unlock()
	chosen := p.gateway.cfg.Directory.Affiliation(p.radio.User()).GetGroups()
	p.mu.Lock()
	dropped := p.dropped
	wanted := slices.DeleteFunc(slices.Clone(chosen), func(group string) bool { return slices.Contains(dropped, group) })
	for _, l := range p.lines {
		if l.unmonitor != nil && !l.isRegroup {
			wanted = append(wanted, l.key)
		}
	}
	p.dropped = nil
	p.mu.Unlock()
	slices.Sort(wanted)
	return p.radio.Affiliate(ctx, slices.Compact(wanted)...)
}

// stayJoined keeps a line in its group's call, for as long as it is monitored.
func (p *position) stayJoined(ctx context.Context, l *line) {
	hasCaughtUp := false
	for retry := firstRetry; ctx.Err() == nil; retry = min(2*retry, lastRetry) {
		switch group := p.gateway.cfg.Directory.Group(l.key); {
		case p.isMember(l.key) && p.gateway.cfg.Directory.RegroupOf(l.key) != nil:
			retry = firstRetry
		case !group.GetPrearranged() || !p.isMember(l.key):
			c, _, err := p.dial(l.key, false)
			if err == nil && c.Answered(ctx) == nil {
				retry = firstRetry
				_, _ = c.Await(ctx, func(s radio.State) bool { return s.Phase == radio.Ended })
			}
		case !hasCaughtUp: // To call a prearranged group would ring all its members, so its later calls are left to invite us.
			hasCaughtUp = p.rejoin(ctx, l, group) == nil
		}
		_ = wake.Sleep(ctx, retry) // The loop's condition sees its end.
	}
}

// rejoin enters a prearranged call that is running. The core invites a member only once, which may have been to an earlier page.
func (p *position) rejoin(ctx context.Context, l *line, group *model.Group) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	p.mu.Lock()
	resumed := l.current()
	p.mu.Unlock()
	if resumed != nil {
		return resumed.Answered(ctx)
	}
	if user := p.radio.User(); !group.Affiliates(user, p.gateway.cfg.Directory.Affiliation(user)) {
		return errNotAffiliated
	}
	identity, err := p.gateway.cfg.Node.CallOf(ctx, l.key)
	if identity == "" {
		return err
	}
	_, _, err = p.dial(l.key, false, radio.Rejoining(identity))
	return err
}
