package position

import (
	"slices"

	"holdfast/internal/model"
)

// A regroup has a line of its own, which is monitored for as long as one of its groups is. Those groups have no call meanwhile.
// The position follows the directory, and not the notices, since a page that has moved here has missed those.

// followRegroups needs the lock.
func (p *position) followRegroups() {
	if p.ctx.Err() != nil {
		return
	}
	wanted := p.wantedRegroups()
	for _, l := range slices.Clone(p.lines) {
		if _, isWanted := wanted[l.key]; l.isRegroup && l.unmonitor != nil && !isWanted {
			p.stopMonitoring(l)
		}
	}
	for id, via := range wanted {
		// With no line to spare, the user can still see that its group is patched.
		if l, err := p.ensureLine(id, false); err == nil {
			l.isRegroup, l.isKnown, l.via = true, true, via
			p.startMonitoring(l)
		}
	}
}

// wantedRegroups needs the lock. It gives the monitored group through which the user is in each, or "" in a regroup of users.
func (p *position) wantedRegroups() map[string]string {
	wanted := map[string]string{}
	for _, l := range p.lines {
		if regroup := p.regroupOf(l); regroup != nil {
			wanted[regroup.Id] = l.key
		}
	}
	for _, regroup := range p.gateway.cfg.Directory.Regroups() {
		if len(regroup.Constituents) == 0 && regroup.HasMember(p.radio.User()) {
			wanted[regroup.Id] = ""
		}
	}
	return wanted
}

// regroupOf needs the lock. It returns what a monitored group of the user's is patched into, or nil.
func (p *position) regroupOf(l *line) *model.Group {
	if l.unmonitor == nil || !p.isMember(l.key) {
		return nil
	}
	return p.gateway.cfg.Directory.RegroupOf(l.key)
}

// reviewRegroups is called at each beat, which is soon enough, and costs a few look-ups.
func (p *position) reviewRegroups() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.followRegroups()
	for _, l := range p.lines {
		if id := p.regroupOf(l).GetId(); id != l.patchedTo {
			l.patchedTo, l.trouble = id, ""
			p.changed.Raise()
		}
	}
}
