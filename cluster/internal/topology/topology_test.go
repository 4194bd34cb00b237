package topology

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestLeadersSpreadOverTheLiving(t *testing.T) {
	places := BootstrapPlacements([]string{"a", "b", "c"}, 6, 3)
	without := func(dead ...string) []string {
		return PreferredLeaders(places, func(name string) bool { return !slices.Contains(dead, name) })[1:]
	}
	require.Equal(t, []string{"a", "b", "c", "a", "b", "c"}, without())
	require.Equal(t, []string{"a", "c", "c", "a", "a", "c"}, without("b"))
	require.Equal(t, make([]string, 6), without("a", "b", "c"))
}

// At version 1, a node of the first release compares its own encoding with the stored one.
func TestVersion1KeepsTheStoredFormOfTheFirstRelease(t *testing.T) {
	const stored = `{"cluster":"c","version":7,"members":[{"name":"a","address":"h:1","zone":"z","disk":"d","seat":"a#d",` +
		`"drained":true,"removing":true,"absent":true}],"groups":[["a"],["a"]]}`
	topo, err := Decode([]byte(stored), 1)
	require.NoError(t, err)
	require.Equal(t, 2, topo.WithVersion(2).WithVersion(1).Version())
	require.Equal(t, stored, string(topo.WithVersion(1).Encode()))
}

func FuzzDecode(f *testing.F) {
	f.Add(Bootstrap([]string{"a", "b"}, 1, 3).Encode())
	f.Fuzz(func(t *testing.T, input []byte) {
		if topo, err := Decode(input, 1); err == nil {
			require.Len(t, PreferredLeaders([]Placement{topo.Target(0), topo.Target(1)}, topo.Eligible), 2)
		}
	})
}
