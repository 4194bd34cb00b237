package topology

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNextChange(t *testing.T) {
	// The shard is to move from a, b and c to a, b and d.
	topo := Bootstrap([]string{"a", "b", "c", "d"}, 1, 3)
	topo.Groups = [][]string{{"a", "b", "d"}, {"a", "b", "d"}}
	for _, c := range []struct {
		name                           string
		group                          GroupID
		voters, learners, down, behind string
		leader                         string
		want                           *ConfigChange
		done                           bool
	}{
		{"a new replica begins with no vote", 1, "a b c", "", "", "", "a", &ConfigChange{AddNonvoter, "d"}, false},
		{"it gets none while it is behind", 1, "a b c", "d", "", "d", "a", nil, false},
		{"or down", 1, "a b c", "d", "d", "", "a", nil, false},
		{"it votes once it has caught up", 1, "a b c", "d", "", "", "a", &ConfigChange{AddVoter, "d"}, false},
		{"the old one then goes", 1, "a b c d", "", "", "", "a", &ConfigChange{RemoveServer, "c"}, false},
		{"unless the rest would have no quorum", 1, "a b c d", "", "b d", "", "a", nil, true},
		{"or it is the leader", 1, "a b c d", "", "", "", "c", nil, true},
		{"it keeps its copy of the directory", Directory, "a b c d", "", "", "", "a", &ConfigChange{DemoteVoter, "c"}, false},
		{"a lost disk goes first", 1, "a b c#lost", "", "", "", "a", &ConfigChange{RemoveServer, "c#lost"}, false},
		{"nothing is left to do", 1, "a b d", "", "", "", "a", nil, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			config := Placement{strings.Fields(c.voters + " " + c.learners), strings.Fields(c.voters)}
			change, done := topo.NextChange(c.group, config, LeaderView{
				Self:     c.leader,
				Up:       func(name string) bool { return !slices.Contains(strings.Fields(c.down), name) },
				CaughtUp: func(name string) bool { return name != c.behind },
			})
			require.Equal(t, c.want, change)
			require.Equal(t, c.done, done)
		})
	}
}
