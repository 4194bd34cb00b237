package e2e

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// groupState is a group's state, with a bit for each of the concurrentUsers.
type groupState struct {
	emergency          bool
	emergencyOf, alert uint8
}

var concurrentUsers = []string{ann, bob, cat, dan}

type action int

const (
	read action = iota
	raise
	cancel
	raiseAlert
	cancelAlert
	actions
)

// operation is an action by one of the concurrentUsers.
type operation struct {
	action action
	by     uint8
}

var groupStateModel = porcupine.Model{
	Init: func() any { return groupState{} },
	Step: func(state, input, output any) (bool, any) {
		s, op := state.(groupState), input.(operation)
		switch op.action {
		case read:
			return output == s, s
		case raise:
			s.emergency, s.emergencyOf = true, s.emergencyOf|op.by
		case cancel:
			s.emergency, s.emergencyOf = false, 0
		case raiseAlert:
			s.alert |= op.by
		case cancelAlert:
			s.alert &^= op.by
		}
		return true, s
	},
}

// history is what the concurrentUsers did and saw.
type history struct {
	begun time.Time

	mu         sync.Mutex
	operations []porcupine.Operation
	answered   [actions]int
	faults     []error
}

// record runs an operation. A change that was not answered, or got 503, may take effect at any
// later time: it never returns, which also lets the checker put it after every read.
func (h *history) record(client int, op operation, do func() (groupState, error)) {
	called := time.Since(h.begun)
	seen, err := do()
	returned := time.Since(h.begun)
	h.mu.Lock()
	defer h.mu.Unlock()
	switch status := radio.StatusOf(err); {
	case err == nil:
		h.answered[op.action]++
	case op.action == read:
		return
	case status == 0 || status == 503:
		returned = math.MaxInt64
	default:
		h.faults = append(h.faults, err)
		return
	}
	h.operations = append(h.operations, porcupine.Operation{
		ClientId: client, Input: op, Output: seen, Call: int64(called), Return: int64(returned),
	})
}

// awaitProgress waits until each kind of action has been answered a few more times.
func (h *history) awaitProgress(tc *testCluster) {
	tc.t.Helper()
	const few = 5
	count := func() [actions]int {
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.answered
	}
	before := count()
	tc.eventually(func() error {
		for action, n := range count() {
			if n < before[action]+few {
				return fmt.Errorf("action %d makes no progress", action)
			}
		}
		return nil
	})
}

// runClient acts at random, through any node, until stop ends.
func (h *history) runClient(stop context.Context, tc *testCluster, client int, d *device) {
	for stop.Err() == nil {
		op, via := operation{rand.N(actions), 1 << client}, tc.Nodes[rand.N(len(tc.Nodes))]
		d.SetNode(via.SIP)
		var call *radio.Call
		h.record(client, op, func() (seen groupState, err error) {
			switch op.action {
			case read:
				return readGroupState(tc.ctx, via)
			case raise:
				call, err = d.Join(tc.ctx, fire, radio.Emergency())
			case cancel:
				err = d.SendMessage(tc.ctx, fire, radio.CancelEmergency())
			case raiseAlert:
				err = d.SendMessage(tc.ctx, fire, radio.Alert())
			case cancelAlert:
				err = d.SendMessage(tc.ctx, fire, radio.CancelAlert())
			}
			return seen, err
		})
		if call != nil {
			_ = call.Hangup(tc.ctx) // A leg that stays is replaced by the device's next.
		}
	}
}

func readGroupState(ctx context.Context, via *testbed.Node) (groupState, error) {
	status, err := via.Group(ctx, fire)
	bits := func(users []string) (set uint8) {
		for _, user := range users {
			set |= 1 << slices.Index(concurrentUsers, user)
		}
		return set
	}
	return groupState{status.Emergency, bits(status.EmergencyUsers), bits(status.Alerts)}, err
}

func TestEmergencyStateIsLinearizableUnderKills(t *testing.T) {
	const kills = 12
	tc := start(t, 3, withFlags("--limit-exempt", "127.0.0.0/8"))
	bystander := tc.register(dispatcher, tc.Nodes[0]).join(fire) // Its call shows who leads the group's shard.

	h := &history{begun: time.Now()}
	stop, finish := context.WithCancel(tc.ctx)
	var clients sync.WaitGroup
	defer clients.Wait()
	defer finish()
	for client, user := range concurrentUsers {
		d := tc.newDevice(tc.Radio(user, tc.Nodes[0]), func(c *radio.Config) { c.FailoverTimeout, c.ReuseNonce = 100*time.Millisecond, true })
		clients.Go(func() { h.runClient(stop, tc, client, d) })
	}
	for round := range kills {
		h.awaitProgress(tc)
		victim := tc.leader()
		if round%3 == 2 {
			victim = tc.Others(victim)[rand.N(2)]
		}
		victim.Kill()
		h.awaitProgress(tc)
		tc.restart(victim)
	}
	finish()
	clients.Wait()
	require.NoError(t, errors.Join(h.faults...))

	var final groupState
	h.record(0, operation{action: read}, func() (_ groupState, err error) {
		final, err = readGroupState(tc.ctx, tc.Nodes[0])
		tc.must(err)
		return final, nil
	})
	t.Logf("%d operations; answered, by kind: %v", len(h.operations), h.answered)
	require.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(groupStateModel, h.operations, testTimeout), "%+v", h.operations)
	bystander.await("the final state", func(s radio.State) bool { return (s.Level == model.Emergency) == final.emergency })

	// The checker can tell: an emergency that nobody raised is refused.
	invented := porcupine.Operation{Input: operation{action: read}, Output: groupState{emergency: true}, Call: -2, Return: -1}
	require.False(t, porcupine.CheckOperations(groupStateModel, append(h.operations, invented)))
}
