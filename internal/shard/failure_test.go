package shard

import (
	"context"
	"iter"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/media"
)

// These tests run a real Shard, with its goroutines and its watchdog, on a call that the simulation has set up.
// They make it fail by way of what it calls: its relay, and its view of the cluster.

// rig is a shard's cluster and its block of ports.
type rig struct {
	*simNode
	t     *testing.T
	shard *Shard
	ann   uint64 // Her leg.

	events     chan media.Event
	plans      chan media.Plan
	deliveries chan *model.Delivery
	successor  atomic.Uint64 // The term of another leader, once there is one.
	// Each of these runs once, inside the next call of its kind.
	inApply, inNewMessage atomic.Pointer[func()]
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	s := newSim(t, 1)
	s.play("ann join chat; bob join chat")
	r := &rig{
		simNode: s.leader, t: t, ann: s.radios["ann"].call().leg,
		events: make(chan media.Event), plans: make(chan media.Plan, 1000), deliveries: make(chan *model.Delivery, 1000),
	}
	r.shard = New(Config{
		Cluster: r, Directory: s.directory, Block: r, MediaAddress: r.host, Lanes: 8, FitnessChanged: func() {},
		Logger: slog.New(slog.DiscardHandler), Metrics: NewMetrics(prometheus.NewRegistry()),
	})
	t.Cleanup(r.shard.Close)
	return r
}

func runOnce(hook *atomic.Pointer[func()]) {
	if run := hook.Swap(nil); run != nil {
		(*run)()
	}
}

func (r *rig) Events() <-chan media.Event             { return r.events }
func (r *rig) Deliver(_ string, d *model.Delivery)    { r.deliveries <- d }
func (r *rig) SyncDirectory(context.Context) error    { return nil }
func (r *rig) CatchUpDirectory(context.Context) error { return nil }
func (r *rig) SteppedBack() bool                      { return false }
func (r *rig) HolderOf(string) string                 { return "" }
func (r *rig) DirectoryCurrent() bool                 { return true }

func (r *rig) Apply(p media.Plan) {
	runOnce(&r.inApply)
	r.plans <- p
}

func (r *rig) Relays(netip.AddrPort) bool {
	runOnce(&r.inNewMessage)
	return false
}

func (r *rig) View() *cluster.View {
	return &cluster.View{Shards: []cluster.Shard{{Term: r.successor.Load()}}}
}

func (r *rig) Call(context.Context, string, []byte) ([]byte, error) {
	return (&model.Report{Handover: &model.Handover{Talkers: map[uint64]uint64{1: 1}}}).MarshalVT()
}

// testTerm commits at once.
type testTerm struct {
	*rig
	number              uint64
	announced, returned chan struct{}
	ended               chan struct{}
	end                 func()
}

var recordsMu sync.Mutex

func (t *testTerm) Number() uint64        { return t.number }
func (t *testTerm) Done() <-chan struct{} { return t.ended }
func (t *testTerm) Now() int64            { return t.sim.now }
func (t *testTerm) Announce()             { close(t.announced) }
func (t *testTerm) SetBusy(bool)          {}

func (t *testTerm) Records() iter.Seq2[string, []byte] {
	recordsMu.Lock()
	defer recordsMu.Unlock()
	records := maps.Clone(t.sim.records)
	return func(yield func(string, []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(records)) {
			if !yield(key, records[key]) {
				return
			}
		}
	}
}

func (t *testTerm) Commit(changes []cluster.Change) error {
	recordsMu.Lock()
	defer recordsMu.Unlock()
	store(t.sim.records, changes)
	return nil
}

func (r *rig) startTerm() *testTerm {
	r.sim.term++
	t := &testTerm{rig: r, number: r.sim.term, announced: make(chan struct{}), returned: make(chan struct{}), ended: make(chan struct{})}
	t.end = sync.OnceFunc(func() {
		close(t.ended)
		<-t.returned
	})
	go func() {
		defer close(t.returned)
		r.shard.Lead(t)
	}()
	r.t.Cleanup(t.end)
	return t
}

func (r *rig) lead() *testTerm {
	t := r.startTerm()
	<-t.announced
	return t
}

func (r *rig) requestFloor() {
	r.events <- media.Event{Kind: media.FloorMessage, Leg: r.ann, Message: floormsg.Message{Type: floormsg.Request}}
}

// join sends the INVITE of a new participant, as request 7.
func (r *rig) join() {
	dee := r.sim.radios["dee"]
	d := dee.newDialog("", id("chat"))
	msg := dee.head(d, dee.buildRequest(d, "INVITE", nil))
	msg.Flow = &model.Flow{Edge: r.name, Remote: dee.address(5060).String()}
	r.shard.Submit(&model.ForwardedMessage{RequestId: 7, Message: msg})
}

func (r *rig) awaitRefusal() {
	for d := range r.deliveries {
		if slices.Contains(d.Failed, 7) {
			return
		}
	}
}

// requireCallAsCommitted requires a new term to have the call, and nothing of what a failed core did to it.
func (r *rig) requireCallAsCommitted() *testTerm {
	r.t.Helper()
	term := r.lead()
	report, err := r.shard.Query(r.t.Context(), &model.Query{})
	require.NoError(r.t, err)
	require.Len(r.t, report.Sessions, 1)
	require.Equal(r.t, []string{id("ann"), id("bob")}, report.Sessions[0].Participants)
	require.Empty(r.t, report.Sessions[0].Talker)
	return term
}

func (r *rig) eventually(holds func() bool) {
	r.t.Helper()
	require.Eventually(r.t, holds, time.Minute, time.Millisecond)
}

func bug() { panic("a bug") }

func TestAMessageThatPanicsIsRefusedAndOnlyItsTermIsLost(t *testing.T) {
	r := newRig(t)
	for term, i := r.lead(), 0; i <= maxRestarts; i++ {
		r.inNewMessage.Store(new(bug))
		r.join()
		r.awaitRefusal()
		<-term.returned
		require.NoError(t, r.shard.Err(), "a message must not be a way to make nodes unready")
		term = r.requireCallAsCommitted()
	}
}

func TestAFloorThatPanickedIsNeverUsedAgain(t *testing.T) {
	r := newRig(t)
	term := r.lead()
	r.inApply.Store(new(bug))
	r.requestFloor() // The floor has granted it by the time of the panic.
	<-term.returned
	require.NoError(t, r.shard.Err())
	r.requireCallAsCommitted()
}

func TestAFloorThatPanicsWithoutAQuorumIsNeverUsedAgain(t *testing.T) {
	r := newRig(t)
	r.lead().end()
	r.inApply.Store(new(bug))
	r.requestFloor()
	r.requireCallAsCommitted()
}

func TestAShardThatKeepsPanickingIsLeftToAnotherNode(t *testing.T) {
	r := newRig(t)
	for range maxRestarts + 1 {
		require.NoError(t, r.shard.Err())
		term := r.lead()
		r.inApply.Store(new(bug))
		r.requestFloor()
		<-term.returned
	}
	require.ErrorContains(t, r.shard.Err(), "shard 0 keeps failing")
}

func TestTheRelayOfAFailedCoreIsClearedOnceItsLegsHaveMoved(t *testing.T) {
	r := newRig(t)
	term := r.lead()
	r.inApply.Store(new(bug))
	r.requestFloor()
	<-term.returned
	for len(r.plans) > 0 {
		<-r.plans
	}
	r.successor.Store(term.number + 1)
	r.shard.NodesChanged()
	require.Len(t, (<-r.plans).Talkers, 1, "it follows its successor's floor meanwhile")
	require.True(t, (<-r.plans).Reset)
}

func TestANodeThatPanicsInATakeoverStepsAside(t *testing.T) {
	r := newRig(t)
	r.inApply.Store(new(bug))
	<-r.startTerm().returned
	require.ErrorContains(t, r.shard.Err(), "failed while it took shard 0 over")
	r.requireCallAsCommitted() // As happens when no other replica is fit.
	require.NoError(t, r.shard.Err())
}

func TestANodeThatCannotReadItsRecordsStepsAside(t *testing.T) {
	r := newRig(t)
	r.sim.records["sbroken"] = []byte{0x0a, 0x7f}
	term := r.startTerm()
	<-term.returned
	require.ErrorContains(t, r.shard.Err(), "cannot read the records of shard 0")
	select {
	case <-term.announced:
		require.Fail(t, "the term was announced")
	default:
	}
}

func TestALoopThatHangsLosesItsTermAndCannotActWhenItWakes(t *testing.T) {
	r := newRig(t)
	term, resume := r.lead(), make(chan struct{})
	r.inNewMessage.Store(new(func() { <-resume }))
	r.join()
	r.awaitRefusal()
	<-term.returned
	require.ErrorContains(t, r.shard.Err(), "a loop of shard 0 hangs")

	r.requireCallAsCommitted().end()
	require.Error(t, r.shard.Err(), "the old loop still hangs")
	close(resume)
	r.eventually(func() bool { return r.shard.Err() == nil })
	r.requireCallAsCommitted()
}

func TestALoopThatSpinsIsStoppedAtItsNextOutput(t *testing.T) {
	r := newRig(t)
	term := r.lead()
	_, err := callLoop(t.Context(), r.shard, func(l *loop, _ func(bool)) {
		for {
			l.core.relay.Apply(media.Plan{})
			<-r.plans
		}
	})
	require.ErrorIs(t, err, ErrNotLeader)
	<-term.returned
	r.eventually(func() bool { return r.shard.Err() == nil })
	r.requireCallAsCommitted()
}

func TestAnIdleLoopIsNotTakenForHung(t *testing.T) {
	r := newRig(t)
	r.lead()
	w, err := callLoop(t.Context(), r.shard, func(l *loop, reply func(*watchdog)) { reply(l.watchdog) })
	require.NoError(t, err)
	// The term's clock stands still, so little but the watchdog's own question makes the loop take a turn.
	first := w.turns.Load()
	r.eventually(func() bool { return w.abandoned.Load() || w.turns.Load() > first+3*hangTicks })
	require.False(t, w.abandoned.Load())
}

func (*rig) AskShard(context.Context, *model.Query) (*model.Report, error) { return nil, ErrNotLeader }
