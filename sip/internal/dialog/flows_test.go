package dialog

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

// twoEdges is a fixture whose device can have flows at the nodes n2 and n3. The leader is n1.
type twoEdges struct {
	*fixture
	bindings []*model.Binding
	down     map[string]bool
}

func newTwoEdges(t *testing.T, flows ...*model.Flow) *twoEdges {
	f := &twoEdges{fixture: newFixture(t), down: map[string]bool{}}
	f.Dialogs = New(f, &journal.Journal{}, &journal.Records{}, f.now)
	for i, flow := range flows {
		f.bindings = append(f.bindings, &model.Binding{Contact: "sip:radio@10.0.0.1", Instance: "urn:a", RegId: uint32(i + 1), Flow: flow})
	}
	return f
}

func (f *twoEdges) Bindings(string) []*model.Binding { return f.bindings }

func (f *twoEdges) Edge(flow *model.Flow) (string, bool) {
	return flow.Edge + ":5060", !f.down[flow.Edge]
}

func flowAt(edge string, connection uint64) *model.Flow {
	return &model.Flow{Edge: edge, Remote: "192.0.2.9:400" + edge[1:], Connection: connection}
}

// routes returns each message since the last call as its first word and its edge, and the last INVITE among them.
func (f *twoEdges) routes() (routes []string, invite string) {
	out := f.Drain()
	f.events = append(f.events, out.Events...)
	for _, m := range out.Messages {
		words := strings.Fields(string(m.Data))
		what := strings.Replace(words[0], "SIP/2.0", words[1], 1)
		routes = append(routes, what+" "+m.Flow.Edge)
		if what == wire.INVITE {
			invite = string(m.Data)
		}
	}
	return routes, invite
}

func (f *twoEdges) receiveOn(flow *model.Flow, text string) {
	r, err := wire.Parse([]byte(text), flow)
	require.Nil(f.t, err)
	require.NoError(f.t, r.ReadBody())
	f.Receive(r.Message, f.now)
}

func (f *twoEdges) acceptOn(flow *model.Flow, invite string) { f.answerOn(flow, invite, 200) }

func (f *twoEdges) answerOn(flow *model.Flow, request string, status uint32) {
	r, err := wire.Parse([]byte(request), flow)
	require.Nil(f.t, err)
	f.receiveOn(flow, string(wire.Response(status, "", wire.Echo(r.Message, "callee"), "<sip:radio@10.0.0.1>", wire.HeaderBuf{}.End())))
}

// inCall has the device answer an invitation on its first flow.
func (f *twoEdges) inCall() {
	f.leg = 99
	f.Apply(call.Invite{Leg: f.leg, User: "sip:ann@x", Content: content(nil)}, f.now)
	_, invite := f.routes()
	f.acceptOn(f.bindings[0].Flow, invite)
	f.routes()
}

// reinviteFrom sends the device's own re-INVITE, which has an Info body if it is an emergency.
func (f *twoEdges) reinviteFrom(flow *model.Flow, emergency bool) {
	dlg := f.dialogs[f.leg]
	text := f.Compose("INVITE sip:s", siptest.SDP, siptest.SDPType, "Call-ID: "+dlg.CallId, "From: "+dlg.Remote, "To: "+dlg.Local)
	r, err := wire.Parse([]byte(text), flow)
	require.Nil(f.t, err)
	require.NoError(f.t, r.ReadBody())
	if emergency {
		r.Body.Info = &model.Info{Emergency: model.True}
	}
	f.Receive(r.Message, f.now)
}

func (f *twoEdges) requireRoutes(want ...string) (invite string) {
	f.t.Helper()
	got, invite := f.routes()
	require.Equal(f.t, want, got)
	return invite
}

func (f *twoEdges) advance(duration int64) {
	for end := f.now + duration; f.Next() <= end; {
		f.now = f.Next()
		f.Tick(f.now)
	}
}

func TestALegReturnsToItsOwnFlow(t *testing.T) {
	f := newTwoEdges(t, flowAt("n2", 0))
	f.inCall()
	f.down["n2"] = true
	require.True(t, f.Repair(f.leg, f.now))
	f.routes()
	f.Apply(call.Reinvite{Leg: f.leg, Content: content(nil)}, f.now)
	f.requireRoutes("INVITE n1", "INVITE n2")

	f.down["n2"] = false
	require.Equal(t, []uint64{f.leg}, f.WithDeadEdge())
	require.True(t, f.Repair(f.leg, f.now))
	require.Equal(t, "n2", f.Flow(f.leg).Edge)
	require.True(t, f.Free(f.leg, f.now) && f.Stale(f.leg, "127.0.0.1:20000", f.now), "so that the re-INVITE is made anew")
}

func TestALegStaysOnAStandInThatItsClientHasUsed(t *testing.T) {
	f := newTwoEdges(t, flowAt("n2", 0))
	f.inCall()
	f.down["n2"] = true
	f.Repair(f.leg, f.now)
	f.Apply(call.Reinvite{Leg: f.leg, Content: content(nil)}, f.now)
	_, invite := f.routes()
	f.acceptOn(f.Flow(f.leg), invite)

	f.down["n2"] = false
	require.False(t, f.Repair(f.leg, f.now))
}

func TestWhichRequestBeatsOurReinvite(t *testing.T) {
	for name, c := range map[string]struct {
		edge             string
		emergency, beats bool
	}{"one on another flow": {"n3", false, true}, "an emergency": {"n2", true, true}, "no other": {"n2", false, false}} {
		t.Run(name, func(t *testing.T) {
			f := newTwoEdges(t, flowAt("n2", 0))
			f.inCall()
			f.Apply(call.Reinvite{Leg: f.leg, Content: content(nil)}, f.now)
			_, ours := f.routes()
			f.reinviteFrom(flowAt(c.edge, 0), c.emergency)
			if !c.beats {
				f.requireRoutes("491 n2")
				return
			}
			f.routes()
			f.Apply(call.Accept{Leg: f.leg, Content: content(nil)}, f.now)
			f.requireRoutes("200 " + c.edge)

			f.events = nil
			f.acceptOn(flowAt(c.edge, 0), ours)
			f.requireRoutes("ACK " + c.edge)
			require.Empty(t, f.events, "a late answer changes nothing")
			require.True(t, f.Stale(f.leg, "127.0.0.1:20000", f.now), "the present state must follow")
		})
	}
}

func TestEveryFlowOfADeviceIsUsed(t *testing.T) {
	for name, connection := range map[string]uint64{"UDP": 0, "TCP": 5} {
		t.Run(name, func(t *testing.T) {
			f := newTwoEdges(t, flowAt("n2", connection), flowAt("n3", connection))
			require.Len(t, Devices(f, "sip:ann@x"), 1)
			f.leg = 99
			f.Apply(call.Invite{Leg: f.leg, User: "sip:ann@x", Content: content(nil)}, f.now)
			invite := f.requireRoutes("INVITE n2")
			f.advance(t1)
			f.requireRoutes("INVITE n2", "INVITE n3")
			f.acceptOn(f.bindings[1].Flow, invite)
			f.requireRoutes("ACK n3")
			require.False(t, f.Repair(f.leg, f.now), "a flow that works is kept")

			f.bindings[1].Closed, f.down["n3"] = connection != 0, connection == 0
			require.True(t, f.Repair(f.leg, f.now))
			require.Equal(t, "n2", f.Flow(f.leg).Edge)
		})
	}
}

func TestALegWhoseConnectionIsDeadLastsWhileItSends(t *testing.T) {
	ended := func(f *twoEdges) bool { return f.dialogs[f.leg] == nil || f.dialogs[f.leg].Released }
	for _, sends := range []bool{false, true} {
		f := newTwoEdges(t, flowAt("n2", 5))
		f.inCall()
		f.now += 59 * model.Second
		f.down["n2"] = true
		f.Repair(f.leg, f.now)
		start := f.now
		for ; f.now < start+10*model.Minute && !ended(f); f.now += model.Second {
			if sends {
				f.MediaHeard(f.leg, f.now)
			}
			for f.Tick(f.now) {
			}
		}
		require.Equal(t, !sends, ended(f))
		require.GreaterOrEqual(t, f.now-start, giveUpAfter)
	}
}

func TestAByeFollowsItsDeviceToANewConnection(t *testing.T) {
	f := newTwoEdges(t, flowAt("n2", 1))
	f.inCall()
	require.Empty(t, f.Leaving("sip:ann@x"))
	f.Apply(call.Release{Leg: f.leg}, f.now)
	f.requireRoutes("BYE n2")

	f.bindings[0] = &model.Binding{Contact: "sip:radio@10.0.0.1", Instance: "urn:a", RegId: 1, Flow: flowAt("n3", 2)}
	require.Equal(t, []uint64{f.leg}, f.Leaving("sip:ann@x"))
	require.True(t, f.Repair(f.leg, f.now))
	f.requireRoutes("ACK n3", "BYE n3")

	f.advance(2 * TransactionTimeout)
	require.Empty(t, f.Leaving("sip:ann@x"))
}

func TestAByeOnAClosedConnectionWaitsForTheNextOne(t *testing.T) {
	f := newTwoEdges(t, flowAt("n2", 1))
	f.inCall()
	f.Apply(call.Release{Leg: f.leg}, f.now)
	for range maxReleaseTries {
		for _, m := range f.Drain().Messages { // As the edge does.
			f.answerOn(m.Flow, string(m.Data), 480)
		}
		f.advance(t1)
	}

	f.bindings[0] = &model.Binding{Contact: "sip:radio@10.0.0.1", Instance: "urn:a", RegId: 1, Flow: flowAt("n3", 2)}
	require.Equal(t, []uint64{f.leg}, f.Leaving("sip:ann@x"))
	require.True(t, f.Repair(f.leg, f.now))
	f.requireRoutes("ACK n3", "BYE n3")
}

func TestAByeWaitsABoundedTimeForItsEdge(t *testing.T) {
	for name, connection := range map[string]uint64{"UDP": 0, "TCP": 5} {
		t.Run(name, func(t *testing.T) {
			f := newTwoEdges(t, flowAt("n2", connection))
			f.inCall()
			f.down["n2"] = true
			f.Repair(f.leg, f.now)
			f.Apply(call.Release{Leg: f.leg}, f.now)
			for range maxReleaseTries {
				require.NotNil(t, f.dialogs[f.leg])
				f.advance(TransactionTimeout)
			}
			require.Nil(t, f.dialogs[f.leg])
		})
	}
}

func TestALegIsWokenWhenItsConnectionsEdgeIsBack(t *testing.T) {
	f := newTwoEdges(t, flowAt("n2", 5))
	f.inCall()
	f.down["n2"] = true
	require.True(t, f.Repair(f.leg, f.now))
	require.False(t, f.Free(f.leg, f.now))

	f.down["n2"] = false
	require.Equal(t, []uint64{f.leg}, f.WithDeadEdge())
	require.Empty(t, f.WithDeadEdge())
	require.True(t, f.Free(f.leg, f.now) && f.Stale(f.leg, "127.0.0.1:20000", f.now), "so that it does not end for its silence")
}
