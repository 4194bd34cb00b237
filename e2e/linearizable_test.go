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

// distress is a group's state, with a bit for each of the contenders.
type distress struct {
	emergency          bool
	emergencyOf, alert uint8
}

var contenders = []string{ann, bob, cat, dan}

type action int

const (
	read action = iota
	raise
	cancel
	raiseAlert
	cancelAlert
	actions
)

// operation is an action by one of the contenders.
type operation struct {
	action action
	by     uint8
}

var distressModel = porcupine.Model{
	Init: func() any { return distress{} },
	Step: func(state, input, output any) (bool, any) {
		s, op := state.(distress), input.(operation)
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

// history is what the contenders did and saw.
type history struct {
	begun time.Time

	mu         sync.Mutex
	operations []porcupine.Operation
	answered   [actions]int
	faults     []error
}

// record runs an operation. A change that was not answered, or got 503, may take effect at any
// later time: it never returns, which also lets the checker put it after every read.
func (h *history) record(client int, op operation, do func() (distress, error)) {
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
func (h *history) awaitProgress(w *world) {
	w.t.Helper()
	const few = 5
	count := func() [actions]int {
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.answered
	}
	before := count()
	w.eventually(func() error {
		for action, n := range count() {
			if n < before[action]+few {
				return fmt.Errorf("action %d makes no progress", action)
			}
		}
		return nil
	})
}

// contend acts at random, through any node, until stop ends.
func (h *history) contend(stop context.Context, w *world, client int, d *device) {
	for stop.Err() == nil {
		op, via := operation{rand.N(actions), 1 << client}, w.Nodes[rand.N(len(w.Nodes))]
		d.SetNode(via.SIP)
		var call *radio.Call
		h.record(client, op, func() (seen distress, err error) {
			switch op.action {
			case read:
				return readDistress(w.ctx, via)
			case raise:
				call, err = d.Join(w.ctx, fire, radio.Emergency())
			case cancel:
				err = d.SendMessage(w.ctx, fire, radio.CancelEmergency())
			case raiseAlert:
				err = d.SendMessage(w.ctx, fire, radio.Alert())
			case cancelAlert:
				err = d.SendMessage(w.ctx, fire, radio.CancelAlert())
			}
			return seen, err
		})
		if call != nil {
			_ = call.Hangup(w.ctx) // A leg that stays is replaced by the device's next.
		}
	}
}

func readDistress(ctx context.Context, via *testbed.Node) (distress, error) {
	status, err := via.Group(ctx, fire)
	bits := func(users []string) (set uint8) {
		for _, user := range users {
			set |= 1 << slices.Index(contenders, user)
		}
		return set
	}
	return distress{status.Emergency, bits(status.EmergencyUsers), bits(status.Alerts)}, err
}

func TestEmergencyStateIsLinearizableUnderKills(t *testing.T) {
	const kills = 12
	w := start(t, 3, withFlags("--limit-exempt", "127.0.0.0/8"))
	bystander := w.register(dispatcher, w.Nodes[0]).join(fire) // Its call shows who leads the group's shard.

	h := &history{begun: time.Now()}
	stop, finish := context.WithCancel(w.ctx)
	var clients sync.WaitGroup
	defer clients.Wait()
	defer finish()
	for client, user := range contenders {
		d := w.switchOn(w.Radio(user, w.Nodes[0]), func(c *radio.Config) { c.FailoverTimeout, c.ReuseNonce = 100*time.Millisecond, true })
		clients.Go(func() { h.contend(stop, w, client, d) })
	}
	for round := range kills {
		h.awaitProgress(w)
		victim := w.leader()
		if round%3 == 2 {
			victim = w.Others(victim)[rand.N(2)]
		}
		victim.Kill()
		h.awaitProgress(w)
		w.restart(victim)
	}
	finish()
	clients.Wait()
	require.NoError(t, errors.Join(h.faults...))

	var final distress
	h.record(0, operation{action: read}, func() (_ distress, err error) {
		final, err = readDistress(w.ctx, w.Nodes[0])
		w.must(err)
		return final, nil
	})
	t.Logf("%d operations; answered, by kind: %v", len(h.operations), h.answered)
	require.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(distressModel, h.operations, patience), "%+v", h.operations)
	bystander.await("the final state", func(s radio.State) bool { return (s.Level == model.Emergency) == final.emergency })

	// The checker can tell: an emergency that nobody raised is refused.
	invented := porcupine.Operation{Input: operation{action: read}, Output: distress{emergency: true}, Call: -2, Return: -1}
	require.False(t, porcupine.CheckOperations(distressModel, append(h.operations, invented)))
}
