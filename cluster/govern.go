package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// governDelay paces the directory's leader in looking at the members.
const governDelay = 100 * time.Millisecond

var (
	// ErrNoSuchMember says that a name is not in the cluster.
	ErrNoSuchMember = errors.New("there is no such node")
	// ErrLastMember says that no other node could take over.
	ErrLastMember = errors.New("no other node is up and in service")
)

// Drain moves a member's leaders, and such of its replicas as others can hold, to
// other members; or lets them come back. It returns once that is decided: the View shows when it is done.
func (n *Node) Drain(ctx context.Context, name string, drained bool) error {
	return n.retire(ctx, name, func(b *memberEntry) { b.Drained = drained })
}

// Remove moves all that a member holds to others, and then forgets it. It returns
// once that is decided. The member need not be up; if it is, its Err becomes ErrRemoved.
func (n *Node) Remove(ctx context.Context, name string) error {
	return n.retire(ctx, name, func(b *memberEntry) { b.Removing = true })
}

func (n *Node) retire(ctx context.Context, name string, edit func(*memberEntry)) error {
	_, err := n.amend(ctx, func(c *chart) error {
		b := c.member(name)
		if b == nil {
			return fmt.Errorf("%q: %w", name, ErrNoSuchMember)
		}
		edit(b)
		o := n.roster.outlook()
		if (b.Drained || b.Removing) && !slices.ContainsFunc(c.Members, func(b memberEntry) bool { return !b.spare() && o.reaches(b.Name) }) {
			return fmt.Errorf("%s must stay: %w", name, ErrLastMember)
		}
		return nil
	})
	return err
}

// govern keeps the chart true while this node leads the directory.
func (n *Node) govern(t *Term) {
	for t.ctx.Err() == nil {
		o := n.roster.outlook()
		next, err := n.edited(o.chart.encode(), n.observe)
		if err == nil && !slices.Equal(next.encode(), o.chart.encode()) {
			_, _ = n.amend(t.ctx, n.observe) // It is tried again.
			n.sleep(governDelay)
			continue
		}
		var recheck <-chan time.Time
		if len(o.downSince) > 0 {
			recheck = time.After(min(n.rebuildAfter/4, time.Second))
		}
		select {
		case <-o.stale:
			n.sleep(governDelay)
		case <-recheck:
		case <-t.Done():
		}
	}
}

// observe writes into a chart what this node sees of the members.
func (n *Node) observe(c *chart) error {
	o := n.roster.outlook()
	for i := range c.Members {
		b := &c.Members[i]
		if who, up := o.present[b.Seat]; up {
			b.Disk, b.Zone, b.Address, b.Absent = cmp.Or(b.Disk, who.Disk), who.Zone, who.Address, false
		} else if since, down := o.downSince[b.Seat]; down && time.Since(since) >= n.rebuildAfter {
			b.Absent = true
		}
	}
	c.Members = slices.DeleteFunc(c.Members, func(b memberEntry) bool {
		return b.Removing && !slices.ContainsFunc(o.groups, func(g groupOutlook) bool { return g.holder == "" || g.holds(b.Name) })
	})
	if common := o.commonVersion(c); common > c.clusterVersion() {
		c.ClusterVersion = common
	}
	return nil
}
