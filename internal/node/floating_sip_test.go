package node

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// Each row describes the nodes home, first and second by words. Of the last two, second is the one that the hash prefers.
func TestWhoClaimsAFloatingSIPAddress(t *testing.T) {
	const address = "192.0.2.1"
	names := map[string]string{"home": "home", "first": "a", "second": "b"}
	if outranks(member{Member: cluster.Member{Name: "a"}}, member{Member: cluster.Member{Name: "b"}}, address) {
		names["first"], names["second"] = "b", "a"
	}
	for name, c := range map[string]struct {
		home, first, second, self string
		want                      claim
	}{
		"its home asks before it takes it":             {"", "", "", "home", takeIfUnserved},
		"and takes it back from a survivor":            {"", "holds", "", "home", takeNow},
		"but only once it can answer clients":          {"empty", "holds", "", "home", keepOrLeave},
		"it keeps it with no quorum":                   {"holds alone", "down", "down", "home", takeIfUnserved},
		"and while it leaves, until another has it":    {"holds leaving", "", "", "home", keepOrLeave},
		"and no longer":                                {"holds leaving", "holds", "", "home", giveUp},
		"it gives it up when it cannot reach clients":  {"holds cut-off", "", "", "home", giveUp},
		"nobody takes it from a living home":           {"", "", "", "second", keepOrLeave},
		"one survivor asks for a dead node's":          {"down", "", "", "second", takeIfUnserved},
		"and the other does not":                       {"down", "", "", "first", keepOrLeave},
		"unless that one cannot reach clients":         {"down", "", "cut-off", "first", takeIfUnserved},
		"a survivor takes it from a home that leaves":  {"holds leaving", "", "", "second", takeNow},
		"but not from another survivor":                {"down", "holds", "", "second", keepOrLeave},
		"it keeps it until the home has taken it back": {"", "holds", "", "first", keepOrLeave},
		"and then gives it up":                         {"holds", "holds", "", "first", giveUp},
		"as it does when it steps back":                {"down", "holds alone stepped-back", "down", "first", giveUp},
		"and so does its home":                         {"holds alone stepped-back", "down", "down", "home", giveUp},
		"with no quorum a survivor waits":              {"down", "alone", "down", "first", keepOrLeave},
		"until it serves in isolation":                 {"down", "alone isolated", "down", "first", takeIfUnserved},
	} {
		t.Run(name, func(t *testing.T) {
			view := claimView{self: names[c.self], members: map[string]member{}}
			for i, words := range []string{c.home, c.first, c.second} {
				has := func(word string) bool { return strings.Contains(words, word) }
				m := member{status: &model.EdgeStatus{CutOff: has("cut-off")}}
				m.Name, m.FloatingSIP = []string{"home", names["first"], names["second"]}[i], netip.AddrFrom4([4]byte{192, 0, 2, byte(i + 1)})
				m.Alive, m.Leaving = !has("down") && !has("leaving"), has("leaving")
				if has("holds") {
					m.status.Holds = []string{address}
				}
				if m.Name == view.self {
					view.quorum, view.provisioned = !has("alone"), !has("empty")
					view.steppedBack, view.isolated = has("stepped-back"), has("isolated")
				}
				view.members[m.Name] = m
			}
			require.Equal(t, c.want, view.claimTo(address))
		})
	}
}
