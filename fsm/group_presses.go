package fsm

import (
	"slices"

	"holdfast/internal/model"
)

// Each request for an emergency, an imminent peril or an alert is kept as a press. That matters only after an isolation,
// when two shards have served one group. A cancellation ends the presses that its own shard knew of, and no others.
// So a raise always survives the merge, and what was cancelled stays so, however often the merge is repeated.

const (
	// alertLevel is the level of an alert's press.
	alertLevel = model.Normal
	// maxPresses bounds those of one member. Past it, an ended one is forgotten.
	maxPresses = 16
)

func samePress(a, b *model.Press) bool {
	return a.Level == b.Level && a.At == b.At && a.Isolation == b.Isolation && a.MadeIn == b.MadeIn
}

// supplyPresses is for a record of cluster version 1, which has none. Every shard that loads it gives it the same ones.
func (m *member) supplyPresses() {
	if m.Level != model.Normal && !m.isPressed(m.Level) {
		m.Presses = append(m.Presses, &model.Press{Level: m.Level, MadeIn: m.Group})
	}
	if m.alerting() && !m.isPressed(alertLevel) {
		m.Presses = append(m.Presses, &model.Press{Level: alertLevel, MadeIn: m.Group})
	}
}

func (m *member) isPressed(level model.Level) bool {
	return slices.ContainsFunc(m.Presses, func(p *model.Press) bool { return p.Level == level && !p.Ended })
}

// pressedLevel returns the highest condition that the member's presses ask for.
func (m *member) pressedLevel() (level model.Level) {
	for _, p := range m.Presses {
		if !p.Ended {
			level = max(level, p.Level)
		}
	}
	return level
}

// press notes a request for a condition, an alert, or both. It replaces the user's earlier presses of the same kind.
func (m *member) press(level model.Level, alerts bool) {
	at := m.calls.now
	for _, p := range m.Presses {
		at = max(at, p.At+1)
	}
	add := func(level model.Level) {
		repeatsInherited := slices.ContainsFunc(m.Presses, func(p *model.Press) bool {
			return p.Level == level && !p.Ended && (p.Inherited || p.Unaudited)
		})
		next := &model.Press{Level: level, At: at, Isolation: m.calls.isolationID(), MadeIn: m.Group, Unaudited: repeatsInherited}
		for _, p := range m.Presses {
			if p.Level == level && !p.Ended { // Its peer would take the end of the old press alone for a cancellation.
				next.Peer, next.Regroup = p.Peer, p.Regroup
			}
		}
		m.endPresses(level)
		m.addPress(next)
	}
	if level != model.Normal {
		add(level)
	}
	if alerts {
		add(alertLevel)
	}
	m.store()
}

// endPresses keeps those that it ends, for a merge that is still to come. The replicated shard need not keep its own:
// an isolated shard hands over only the presses that were made there. One that a regroup shares is kept too.
func (m *member) endPresses(level model.Level) {
	for _, p := range m.Presses {
		p.Ended = p.Ended || p.Level == level
	}
	if m.calls.isolation == nil {
		m.Presses = slices.DeleteFunc(m.Presses, func(p *model.Press) bool { return p.Ended && p.Isolation == 0 && p.Peer == "" })
	}
	m.group.handOverLater()
	if len(m.Presses) == 0 {
		m.Presses = nil
	}
}

// addPress makes room, if it must, by forgetting the oldest ended press. It prefers one of this shard's own,
// which few others can know of. If all stand, the oldest of the new one's kind goes, which changes no state.
func (m *member) addPress(p *model.Press) {
	m.Presses = append(m.Presses, p)
	if len(m.Presses) <= maxPresses {
		return
	}
	for _, isSpare := range []func(*model.Press) bool{
		func(old *model.Press) bool { return old.Ended && old.Isolation == m.calls.isolationID() },
		func(old *model.Press) bool { return old.Ended },
		func(old *model.Press) bool { return old.Level == p.Level && old != p },
	} {
		if i := slices.IndexFunc(m.Presses, isSpare); i >= 0 {
			m.Presses = slices.Delete(m.Presses, i, i+1)
			return
		}
	}
}

// markAudited notes that a standing press has an audit event after all.
func (m *member) markAudited(level model.Level) {
	for _, p := range m.Presses {
		p.Unaudited = p.Unaudited && p.Level != level
	}
}

// auditMerged gives an unaudited press its event, if it raises something here.
func (m *member) auditMerged(level model.Level) {
	kind := model.AuditEvent_ALERT_RAISED
	if level != alertLevel {
		kind = conditionEvents[level].raised
	}
	m.calls.journal.Note(&model.AuditEvent{Kind: kind, User: m.User, Group: m.Group, Detail: "merged from an isolated node"})
	m.markAudited(level)
}

// mergePresses takes in another shard's. It returns the levels of those that are new here, and stand.
func (m *member) mergePresses(theirs []*model.Press) (raised []model.Level) {
	var stood []model.Level
	for _, p := range m.Presses {
		if !p.Ended {
			stood = append(stood, p.Level)
		}
	}
	for _, p := range theirs {
		known := slices.IndexFunc(m.Presses, func(ours *model.Press) bool { return samePress(ours, p) })
		switch {
		case known >= 0:
			m.Presses[known].Ended = m.Presses[known].Ended || p.Ended
		case p.Ended:
			m.addPress(p.CloneVT())
		case p.Inherited:
		default:
			m.addPress(p.CloneVT())
			raised = append(raised, p.Level)
			if p.Unaudited && !slices.Contains(stood, p.Level) {
				m.auditMerged(p.Level)
			}
		}
	}
	m.store()
	return raised
}
