package fsm

import (
	"fmt"
	"maps"
	"slices"

	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

// A control room's acknowledgement of an emergency, and the revision by which an order names the distress that it has seen.
// Radios are told of neither.

// distress is what stands in a group, or in a call that has no group. Its zero value says that nothing does.
type distress struct {
	group   string
	session uint64
	// version is that of the latest raise, and raisedAt has when each user last pressed.
	version  uint64
	raisedAt map[string]int64
	// The acknowledgement is a field of the record.
	record          journal.Record
	acknowledgement **model.Acknowledgement
}

// distressOf finds what an order is about.
func (c *Calls) distressOf(order *model.Order) distress {
	group, s := order.Group, c.sessions[order.Session]
	switch {
	case s != nil && s.Group == "":
		return s.distress()
	case s != nil:
		group = s.Group
	case c.isolation == nil || order.Session == 0:
	case c.isolation.emergencies[order.Session] != nil:
		return formerCallDistress(c.isolation.emergencies[order.Session])
	default:
		for _, former := range c.isolation.former {
			if former.Id == order.Session {
				group = former.Group
			}
		}
	}
	if g := c.groups[group]; g != nil {
		return g.distress()
	}
	return distress{}
}

func (g *group) distress() distress {
	if g.Condition.Level == model.Normal && g.alerts == 0 {
		return distress{}
	}
	d := distress{group: g.Id, raisedAt: map[string]int64{}, record: g.GroupState, acknowledgement: &g.Acknowledgement}
	if g.session != nil {
		d.session = g.session.Id
	}
	if g.Condition.Level != model.Normal {
		d.version, d.raisedAt[g.Condition.By] = g.Condition.Version, g.Condition.Since
	}
	for _, m := range g.updates {
		if m.Level == model.Normal && !m.alerting() {
			continue
		}
		at := d.raisedAt[m.User]
		for _, p := range m.Presses {
			if !p.Ended {
				at = max(at, p.At)
			}
		}
		d.version, d.raisedAt[m.User] = max(d.version, m.Version), at
	}
	return d
}

func (s *session) distress() distress {
	if s.Condition.Level == model.Normal {
		return distress{}
	}
	return distress{
		session: s.Id, version: s.Condition.Version, raisedAt: map[string]int64{s.Condition.By: s.Condition.Since},
		record: s.Session, acknowledgement: &s.Acknowledgement,
	}
}

func formerCallDistress(e *model.FormerCallEmergency) distress {
	return distress{
		session: e.Session, version: e.Version, raisedAt: map[string]int64{e.User: e.Since},
		record: e, acknowledgement: &e.Acknowledgement,
	}
}

// revision has a time beside the version, because an isolated shard and the replicated one count versions apart.
func (d distress) revision() string {
	if d.record == nil {
		return ""
	}
	var latest int64
	for _, at := range d.raisedAt {
		latest = max(latest, at)
	}
	return fmt.Sprintf("%d-%d", d.version, latest)
}

func (d distress) isAcknowledged() bool {
	return d.record != nil && *d.acknowledgement != nil && (*d.acknowledgement).Version >= d.version
}

// describe completes a report.
func (d distress) describe(r *model.EmergencyReport) *model.EmergencyReport {
	r.Revision, r.RaisedAt = d.revision(), d.raisedAt
	if d.isAcknowledged() {
		r.Acknowledgement = *d.acknowledgement
	}
	return r
}

// acknowledge reports whether there is distress. The first acknowledgement stands, so that all positions show the same name.
func (c *Calls) acknowledge(order *model.Order) bool {
	d := c.distressOf(order)
	if d.record == nil || d.isAcknowledged() {
		return d.record != nil
	}
	*d.acknowledgement = &model.Acknowledgement{Version: d.version, Operator: order.Operator, User: order.User, At: c.now}
	c.journal.Put(d.record)
	users := slices.Sorted(maps.Keys(d.raisedAt))
	c.audit(&model.AuditEvent{
		Kind: model.AuditEvent_EMERGENCY_ACKNOWLEDGED, User: order.User, Others: users, Group: d.group, Session: d.session,
	})
	return true
}
