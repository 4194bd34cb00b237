package scenario

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"holdfast/bench/internal/harness"
	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// The first users are in group calls, and ask for their floors.
const (
	floorGroups  = 10
	floorMembers = 4
	floorUsers   = floorGroups * floorMembers
)

// traffic is the calls and floor requests that go on during each phase of million.
// Its phones cannot turn to another node, so none uses the last, which is restarted.
type traffic struct {
	rate    int
	phones  *crowd
	members [floorUsers]member
	turns   [floorGroups]sync.Mutex
}

func systemOfTraffic(users int) testbed.System {
	system := harness.SystemOfUsers(users)
	system.Groups = harness.SystemOfGroups(floorGroups, floorMembers).Groups
	return system
}

func newTraffic(ctx context.Context, cluster *harness.Cluster, users, rate int) (_ *traffic, err error) {
	t, edges := &traffic{rate: rate}, cluster.Nodes[:len(cluster.Nodes)-1]
	if err := harness.ForUsers(ctx, 0, floorUsers, func(ctx context.Context, user int) (err error) {
		m := &t.members[user]
		m.call, err = cluster.Join(ctx, user, user/floorMembers, func(cfg *radio.Config) {
			cfg.Tap, cfg.Nodes = m.Tap, []netip.AddrPort{edges[user%len(edges)].SIP}
		})
		return err
	}); err != nil {
		return nil, err
	}
	t.phones, err = newCrowd(ctx, edges, floorUsers, users)
	if err != nil {
		return nil, err
	}
	if _, err := t.phones.register(ctx); err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func (t *traffic) close() { t.phones.close() }

// during offers the load open-loop for as long as work takes, and one event at least.
func (t *traffic) during(ctx context.Context, work func() error) (*calls, *floor, error) {
	made, asked := &calls{}, &floor{rivals: 1}
	offering, stop := context.WithCancel(ctx)
	var events sync.WaitGroup
	events.Go(func() {
		due := time.Now()
		for n := 0; n == 0 || wake.Sleep(offering, time.Until(due)) == nil; n++ {
			at := due
			events.Go(func() { t.phones.call(ctx, at, made) })
			events.Go(func() { asked.failed.Add(t.askForFloor(ctx, asked, n)) })
			due = due.Add(time.Second / time.Duration(t.rate))
		}
	})
	err := work()
	stop()
	events.Wait()
	return made, asked, err
}

func (t *traffic) askForFloor(ctx context.Context, asked *floor, n int) error {
	group := n % floorGroups
	t.turns[group].Lock() // A group has one floor, so its requests must not overlap.
	defer t.turns[group].Unlock()
	return harness.Step(ctx, harness.GroupID(group), func(ctx context.Context) error {
		return asked.collide(ctx, t.members[group*floorMembers:][:floorMembers], n/floorGroups)
	})
}
