package fsm

import (
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/model"
)

// The end of a temporary group: an ad hoc group that is over, or a regroup that has been removed. Its records go
// as soon as its members have been told all that is due to them.

// lastWordTime is how long the records wait for a member who is out of reach. A new leader starts it again.
const lastWordTime = 10 * model.Minute

// retirement is the timer of that time.
type retirement struct{ group *group }

func (r retirement) expire() { r.group.retireIfOver() }

// isOver is false in isolation, where the merge still needs the records.
func (g *group) isOver() bool {
	c := g.calls
	if c.isolation != nil || g.session != nil {
		return false
	}
	if g.adHoc != nil {
		return !g.inDistress()
	}
	// Only a directory that has been up to date can be believed: this may be a newer regroup with the same ID.
	return c.enforcing && g.config().IsRemoved() && !g.inDistress() && len(g.unsharedPresses()) == 0
}

func (g *group) retireIfOver() {
	c := g.calls
	if len(g.pending) > 0 || g.adHoc == nil && c.regroups.Regroup(g.Id) == nil {
		return
	}
	if !g.isOver() {
		g.retiresAt = 0
		return
	}
	if g.retiresAt == 0 {
		g.retiresAt = c.now + lastWordTime
		c.deadlines.Set(retirement{g}, g.retiresAt)
	}
	if c.now >= g.retiresAt || g.hasToldAll() {
		c.forgetGroup(g)
	}
}

func (g *group) hasToldAll() bool {
	for _, m := range g.members {
		// An isolated shard may offer its press again, and only this record says that it has ended.
		isMerged := slices.ContainsFunc(m.Presses, func(p *model.Press) bool { return p.Isolation != 0 })
		if m.awaits() || m.Late != nil || m.WithdrawalDue || m.Notice != nil || m.RetryAt != 0 || isMerged {
			return false
		}
	}
	return !slices.ContainsFunc(collections.Sorted(g.members), func(m *member) bool {
		next, _ := m.nextNotification(g.affiliated(m.User))
		return next != nil
	})
}
