package fsm

import (
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

func (s *stage) GroupCalls(user string) []string { return s.groupCalls[user] }
func (s *stage) UsersInGroupCalls() []string     { return slices.Sorted(maps.Keys(s.groupCalls)) }

func (s *stage) setGroupCall(e call.SetGroupCall) {
	groups := slices.DeleteFunc(slices.Clone(s.groupCalls[e.User]), func(group string) bool { return group == e.Group })
	if e.In {
		groups = append(groups, e.Group)
	}
	s.groupCalls[e.User] = groups
	if len(groups) == 0 {
		delete(s.groupCalls, e.User)
	}
	s.carryOut(s.calls.UserChanged(e.User, s.now))
}

func (s *stage) limitGroupCalls(limit uint32) string {
	s.System().MaxGroupCalls = limit
	return s.after(func() { s.carryOut(s.calls.Enforce(s.now)) })
}

func TestTheLimitOfGroupCalls(t *testing.T) {
	const bobIsBusy = "ann affiliate crew; bob affiliate crew; bob join chat"
	playRows(t, []row{
		{"refuses one call more", "ann join chat", "ann join calm", "ann 486/103", "call ann"},
		{"but not another device in the same call", "ann join chat", "ann join chat device=tablet", "ann 200", "call ann"},
		{"does not count a call that was left", "ann join chat; ann leave", "ann join calm", "ann 200", "call ann"},
		{"nor a private call", "ann call dee; dee answers", "ann join chat", "ann 200", "call ann dee, call ann"},
		{"nor an invitation", "ann affiliate crew; bob affiliate crew; ann join crew", "bob join chat", "bob 200", "call ann, call bob"},
		{"keeps a member from being invited", bobIsBusy, "ann join crew", "ann 100, ann 480", "call bob"},
		{"until it has a place", bobIsBusy + "; dee affiliate crew; ann join crew; dee answers", "bob leave", "bob INVITE by=ann",
			"call ann dee"},
		{"never refuses an emergency", "ann join calm", "ann join chat emergency=true", "ann 200 by=ann emergency=true",
			"emergency ann, call ann, call ann"},
		{"nor an imminent peril", "ann join calm", "ann join chat peril=true", "ann 200 by=ann peril=true", "imminent_peril, call ann, call ann"},
		{"but does refuse one who has no right to either", "tim join calm", "tim join chat emergency=true", "tim 486/103", "call tim"},
	}, func(s *model.System) { s.MaxGroupCalls = 1 })
}

func TestTheLimitOfGroupCallsKeepsNobodyFromDistress(t *testing.T) {
	for _, distress := range []string{"emergency=true", "peril=true"} {
		s := newStage(t)
		s.limitGroupCalls(1)
		s.play("bob affiliate crew; bob join chat; dee join chat")
		require.Contains(t, s.play("ann join crew "+distress), "bob INVITE")
		require.Contains(t, s.play("dee affiliate chat crew; dee fails 486; dee join crew"), "dee 200")
	}
}

func TestTheLimitOfGroupCallsCountsThoseOfOtherShards(t *testing.T) {
	s := newStage(t)
	s.elsewhere, s.groupCalls[id("ann")] = id("far"), []string{id("far")}
	s.limitGroupCalls(2)
	require.Equal(t, "ann 200, ann 486/103", s.play("ann join chat; ann join calm"))
	require.True(t, s.calls.NeedsCurrentDirectory(&model.Message{Method: "INVITE", User: id("ann"), Group: id("calm")}))
	s.limitGroupCalls(0)
	require.Equal(t, []string{id("far")}, s.GroupCalls(id("ann")), "each shard deletes only its own")
}

func TestTheRecordsOfGroupCallsFollowTheCalls(t *testing.T) {
	s := newStage(t)
	s.play("ann join chat")
	require.Empty(t, s.groupCalls, "with no limit")

	want := map[string][]string{id("ann"): {id("chat")}}
	s.groupCalls[id("bob")] = []string{id("chat"), id("deleted")}
	s.limitGroupCalls(1)
	require.Equal(t, want, s.groupCalls, "after writes were lost")

	s.after(func() { s.setGroupCall(call.SetGroupCall{User: id("bob"), Group: id("chat"), In: true}) })
	s.after(func() { s.setGroupCall(call.SetGroupCall{User: id("ann"), Group: id("chat")}) })
	require.Equal(t, want, s.groupCalls, "after writes came late")

	s.play("ann affiliate chat crew; bob affiliate crew; bob join crew")
	require.Empty(t, s.GroupCalls(id("bob")), "after a call that found nobody")
	s.play("dee affiliate crew; bob join crew; dee answers")
	require.Equal(t, "ann INVITE by=bob", s.limitGroupCalls(2))
	s.limitGroupCalls(0)
	require.Empty(t, s.groupCalls)
}
