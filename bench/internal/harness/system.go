package harness

import (
	"strconv"
	"strings"
	"time"

	"holdfast/internal/client/phones"
	"holdfast/internal/testbed"
)

// LongCall keeps the server's talk and hang timers out of a run.
const LongCall = 18 * time.Hour

func userName(user int) string { return "user-" + strconv.Itoa(user) }

// UserID returns the MCPTT ID of the user with that number.
func UserID(user int) string { return testbed.ID(userName(user)) }

// GroupID returns the MCPTT ID of the group with that number.
func GroupID(group int) string { return testbed.ID("group-" + strconv.Itoa(group)) }

// SystemOfUsers has users, and no group.
func SystemOfUsers(users int) (s testbed.System) {
	for user := range users {
		s.Users = append(s.Users, testbed.User{ID: UserID(user), Password: testbed.Password(UserID(user)), Role: testbed.Member})
	}
	return s
}

// SystemOfGroups has chat groups, each of the next so many users.
func SystemOfGroups(groups, members int) testbed.System {
	s := SystemOfUsers(groups * members)
	users := s.UserIDs()
	for group := range groups {
		s.Groups = append(s.Groups, testbed.Group{
			ID: GroupID(group), Members: users[group*members:][:members],
			MaxParticipants: members, MaxTalkTime: LongCall, HangTime: LongCall,
		})
	}
	return s
}

// Login returns a user's digest credentials.
func Login(user int) phones.Login {
	return phones.Login{User: strings.TrimPrefix(UserID(user), "sip:"), Realm: testbed.Domain, Password: testbed.Password(UserID(user))}
}
