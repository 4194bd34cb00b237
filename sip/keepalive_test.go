package sip

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

func TestNoFlowWaitsLongerThanTheIntervalForAKeepAlive(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var schedule keepAliveSchedule
		flows, waited := map[string][]*model.Flow{}, map[*model.Flow]int{}
		for range 5 * keepAliveTurns {
			for _, port := range rapid.SliceOfN(rapid.Uint16(), 0, 3).Draw(t, "new flows") {
				flow := &model.Flow{Remote: fmt.Sprint("192.0.2.1:", port)}
				flows["n1"], waited[flow] = append(flows["n1"], flow), 0
			}
			for _, flow := range schedule.nextTurn(flows) {
				waited[flow] = -1
			}
			for flow := range waited {
				waited[flow]++
				require.Less(t, waited[flow], keepAliveTurns)
			}
		}
	})
}

func TestTheFlowsOfAnAddressThatWasTakenOverAreKeptAliveAtOnce(t *testing.T) {
	var schedule keepAliveSchedule
	schedule.nextTurn(nil)
	flows := map[string][]*model.Flow{}
	for port := range 100 {
		flows["10.0.0.21"] = append(flows["10.0.0.21"], &model.Flow{Remote: fmt.Sprint("192.0.2.1:", port)})
	}

	require.Len(t, schedule.nextTurn(flows), 100)

	later := 0
	for range keepAliveTurns {
		later += len(schedule.nextTurn(flows))
	}
	require.Equal(t, 100, later, "and then once in each interval")
}
