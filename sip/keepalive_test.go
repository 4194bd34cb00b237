package sip

import (
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

// natFlows stands in for the directory, and counts how often it is read.
type natFlows struct {
	byPlace  map[string][]*model.Flow
	listings int
}

func (n *natFlows) at(place string) []*model.Flow {
	n.listings++
	return n.byPlace[place]
}

func (n *natFlows) register(place string, port int) *model.Flow {
	flow := &model.Flow{Remote: fmt.Sprint("192.0.2.1:", port)}
	n.byPlace[place] = append(n.byPlace[place], flow)
	return flow
}

// scheduleOfNoFlows returns a schedule that has had some turns at the node n1.
func scheduleOfNoFlows(turns int) (*keepAliveSchedule, *natFlows) {
	flows := &natFlows{byPlace: map[string][]*model.Flow{}}
	schedule := newKeepAliveSchedule(flows.at)
	for range turns {
		schedule.nextTurn([]string{"n1"})
	}
	return schedule, flows
}

func TestNoFlowWaitsLongerThanTheIntervalForAKeepAlive(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		schedule, flows := scheduleOfNoFlows(0)
		waited := map[string]int{}
		for range 5 * keepAliveTurns {
			for _, port := range rapid.SliceOfN(rapid.Uint16(), 0, 3).Draw(t, "new flows") {
				waited[flows.register("n1", int(port)).Remote] = 0
			}
			for _, flow := range schedule.nextTurn([]string{"n1"}) {
				waited[flow.Remote] = -1
			}
			for remote := range waited {
				waited[remote]++
				require.Less(t, waited[remote], keepAliveTurns)
			}
		}
	})
}

func TestTheFlowsOfAnAddressThatWasTakenOverAreKeptAliveAtOnce(t *testing.T) {
	for turns := range 3 * keepAliveTurns {
		schedule, flows := scheduleOfNoFlows(turns)
		for port := range 100 {
			flows.register("10.0.0.21", port)
		}
		both := []string{"10.0.0.21", "n1"}

		require.Len(t, schedule.nextTurn(both), 100)

		later := 0
		for range keepAliveTurns {
			later += len(schedule.nextTurn(both))
		}
		require.Equal(t, 100, later, "and then once in each interval")
		require.Empty(t, schedule.nextTurn([]string{"n1"}), "until it is given back")
		require.Len(t, schedule.nextTurn(both), 100, "and at once when it is taken over again")
	}
}

func TestARestartedNodeKeepsItsFlowsAliveAsSoonAsItsDirectoryIsLoaded(t *testing.T) {
	for turns := range keepAliveTurns {
		schedule, flows := scheduleOfNoFlows(turns)
		for port := range 100 {
			flows.register("n1", port)
		}

		require.Len(t, schedule.nextTurn([]string{"n1"}), 100)
	}
}

// unindexed has only the methods of the interface, as another program's directory would.
type unindexed struct{ Directory }

func TestTheFlowsBehindNATAreFoundWithAndWithoutAnIndex(t *testing.T) {
	b := newHarness(t)
	require.Implements(t, (*natIndex)(nil), b.cfg.Directory)
	flows := map[string]*model.Flow{
		b.cfg.Name:  {Edge: b.cfg.Name, Remote: "192.0.2.1:5060"},
		"10.0.0.21": {Edge: b.cfg.Name, Remote: "192.0.2.2:5060", Floating: "10.0.0.21"},
	}
	require.NoError(t, b.directory.EditRegistration(t.Context(), "ann", func(r *model.Registration) {
		for _, flow := range flows {
			r.Bindings = append(r.Bindings, &model.Binding{Contact: "sip:ann@10.1.1.1", Flow: flow, ExpiresAt: math.MaxInt64})
		}
	}))
	for _, directory := range []Directory{b.cfg.Directory, unindexed{b.cfg.Directory}} {
		e := &Edge{cfg: EdgeConfig{Name: b.cfg.Name, Directory: directory}}
		for place, want := range flows {
			found := e.flowsBehindNAT(place)
			require.Len(t, found, 1)
			require.True(t, want.EqualVT(found[0]), "%v", found[0])
		}
	}
}

func TestTheRegistrationsAreReadOnceInAnInterval(t *testing.T) {
	schedule, flows := scheduleOfNoFlows(keepAliveTurns)
	flows.listings = 0

	for range 5 * keepAliveTurns {
		schedule.nextTurn([]string{"n1"})
	}

	require.Equal(t, 5, flows.listings)
}
