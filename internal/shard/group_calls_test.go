package shard

import (
	"context"

	"github.com/stretchr/testify/require"

	"holdfast/internal/directory"
	"holdfast/internal/operator/provision"
)

// limitGroupCalls allows each user one group call, and makes the groups the shard's own, as they are outside a simulation.
func (s *sim) limitGroupCalls() {
	s.together = true
	edit := provision.File("", []byte("settings: {private_max_talk_time: 10m, max_group_calls: 1}"), nil, false)
	_, _, err := s.directory.Update(context.Background(), directory.Update{Edit: edit, Progress: func(string) {}})
	require.NoError(s.t, err)
}

// checkGroupCalls requires that the directory has exactly who is in each group's call, or nothing if there is no limit.
func (s *sim) checkGroupCalls() {
	var want, recorded []directory.GroupCall
	for _, session := range s.core.calls.Sessions() {
		if session.Group == "" || s.directory.System().MaxGroupCalls == 0 {
			continue
		}
		for _, user := range session.Participants {
			want = append(want, directory.GroupCall{User: user, Group: session.Group})
		}
	}
	for _, user := range s.directory.UsersInGroupCalls() {
		for _, group := range s.directory.GroupCalls(user) {
			recorded = append(recorded, directory.GroupCall{User: user, Group: group})
		}
	}
	require.ElementsMatch(s.t, want, recorded, "%v", s)
}
