package progress

import (
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// The model has a sender, and one receiver that it reaches in two ways: on a leg, which may go through
// a proxy and may end, and by messages. The test picks the order of all that happens.

type request struct {
	states            uint64 // 0 for a probe.
	recorded          uint64 // The sender's InFlight.
	arrived           bool
	pendingAtTheProxy bool
}

type way struct {
	acked, sure uint64
	probeAt     int64
	proxied     bool
	request     *request
}

func (w *way) progress() Progress {
	p := Progress{Acked: &w.acked}
	if w.request != nil {
		p.InFlight = &w.request.recorded
	}
	if w.proxied {
		p.Sure, p.ProbeAt = &w.sure, &w.probeAt
	}
	return p
}

type world struct {
	now               int64
	present, believed uint64
	leg, messages     way
	legEnded          bool
	atProxy           uint64 // What the proxy has yet to pass on, or 0.
}

func (m *world) sendOnLeg() {
	switch p := m.leg.progress(); {
	case m.legEnded || m.leg.request != nil:
	case p.Lacks(m.present):
		m.leg.request = &request{states: m.present, recorded: m.present}
	case p.ProbeDue(m.now):
		m.leg.request = &request{recorded: m.present}
	default:
		m.messages.progress().Set(m.present)
	}
}

func (m *world) sendMessage() {
	if m.messages.request == nil {
		m.messages.request = &request{states: m.present, recorded: m.present}
	}
}

func (m *world) arrive(w *way) {
	r := w.request
	if r == nil || r.arrived {
		return
	}
	r.arrived = true
	switch {
	case r.states == 0:
	case w.proxied:
		m.atProxy = r.states
	default:
		m.believed = r.states
	}
	r.pendingAtTheProxy = w.proxied && m.atProxy != 0
}

func (m *world) passOn() {
	if m.atProxy != 0 {
		m.believed, m.atProxy = m.atProxy, 0
	}
}

// finish ends a request: with its answer if it has arrived, and else as lost.
func (m *world) finish(w *way) {
	r := w.request
	if r == nil {
		return
	}
	if r.arrived {
		w.progress().Confirm(r.pendingAtTheProxy, m.now)
	}
	w.request = nil
	if w == &m.messages && r.recorded != m.present {
		m.messages.progress().Overtaken(r.recorded)
		m.leg.progress().Overtaken(r.recorded)
	}
}

// endLeg drops what the proxy has not passed on by then.
func (m *world) endLeg() {
	if !m.legEnded {
		m.messages.progress().Overtaken(m.leg.progress().Known())
		m.legEnded, m.leg.request, m.atProxy = true, nil, 0
	}
}

func TestTheReceiverEndsUpWithThePresentState(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &world{now: 1, present: 1, believed: 1, leg: way{acked: 1, proxied: rapid.Bool().Draw(t, "proxied")}, messages: way{acked: 1}}
		steps := map[string]func(){
			"change":           func() { m.present++ },
			"wait":             func() { m.now += ProbeInterval },
			"send on the leg":  m.sendOnLeg,
			"arrive on leg":    func() { m.arrive(&m.leg) },
			"finish on leg":    func() { m.finish(&m.leg) },
			"pass on":          m.passOn,
			"send a message":   m.sendMessage,
			"message arrives":  func() { m.arrive(&m.messages) },
			"message finishes": func() { m.finish(&m.messages) },
		}
		names := slices.Sorted(maps.Keys(steps))
		// Each script is short, and there are many, since the faults of this kind need a few steps in one order.
		for range 200 {
			*m = world{now: 1, present: 1, believed: 1, leg: way{acked: 1, proxied: m.leg.proxied}, messages: way{acked: 1}}
			script := rapid.SliceOfN(rapid.SampledFrom(names), 20, 60).Draw(t, "script")
			endsAt := rapid.IntRange(0, 80).Draw(t, "the leg ends at")
			for i, name := range script {
				if i == endsAt {
					m.endLeg()
				}
				steps[name]()
			}
			m.comeToRest()
			require.Equal(t, m.present, m.believed, "%q", script)
		}
	})
}

// comeToRest lets everything arrive, and sends only what the sender takes to be lacking.
func (m *world) comeToRest() {
	for range 4 {
		for _, w := range []*way{&m.leg, &m.messages} {
			m.arrive(w)
			m.finish(w)
		}
		m.passOn()
		m.sendOnLeg()
		if m.legEnded && m.messages.progress().Lacks(m.present) {
			m.sendMessage()
		}
	}
}

func TestAProxyIsBelievedOnlyWhenItSaysThatNothingIsPending(t *testing.T) {
	w := way{acked: 1, proxied: true}
	w.progress().Stated(2, 100)
	require.False(t, w.progress().Lacks(2))
	require.False(t, w.progress().ProbeDue(100+ProbeInterval-1))

	for i, pending := range []bool{true, true, false} {
		now := int64(100 + (i+1)*ProbeInterval)
		require.EqualValues(t, 1, w.progress().Known())
		require.True(t, w.progress().ProbeDue(now))
		w.request = &request{recorded: 2}
		w.progress().Confirm(pending, now)
	}
	require.EqualValues(t, 2, w.progress().Known())
	require.False(t, w.progress().ProbeDue(1<<40))
}
