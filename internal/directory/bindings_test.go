package directory

import (
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/cluster"
	"holdfast/internal/model"
)

var anyBinding = rapid.Custom(func(t *rapid.T) *model.Binding {
	remotes := rapid.SampledFrom([]string{"192.0.2.1:5060", "192.0.2.2:5060"})
	return &model.Binding{
		Contact:   "sip:radio@" + remotes.Draw(t, "contact"),
		ExpiresAt: rapid.Int64Range(0, 4).Draw(t, "expiry") * model.Second,
		Flow: &model.Flow{
			Edge:       rapid.SampledFrom([]string{"n1", "n10"}).Draw(t, "edge"),
			Floating:   rapid.SampledFrom([]string{"", "10.0.0.1"}).Draw(t, "floating"),
			Connection: rapid.Uint64Range(0, 1).Draw(t, "connection"),
			Remote:     remotes.Draw(t, "remote"),
		},
	}
})

func TestTheIndexesOfBindingsAgreeWithAWalkOfAll(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d, registrations := New(nil), map[string]*model.Registration{}
		for range rapid.IntRange(1, 5).Draw(t, "commits") {
			var changes []cluster.Change
			for _, user := range rapid.SliceOfN(rapid.SampledFrom([]string{"ann", "bob", "cat"}), 1, 4).Draw(t, "users") {
				registrations[user] = &model.Registration{Bindings: rapid.SliceOfN(anyBinding, 0, 3).Draw(t, "bindings")}
				changes = append(changes, change(registrationKey+user, registrations[user]))
			}
			_, err := d.Apply(changes, false)
			require.NoError(t, err)
		}

		now := rapid.Int64Range(0, 4*model.Second).Draw(t, "now")
		registered := slices.DeleteFunc(slices.Collect(maps.Values(registrations)), func(r *model.Registration) bool {
			return len(r.Valid(now)) == 0
		})
		require.Equal(t, len(registered), d.Registered(now))
		for _, place := range []string{"n1", "n10", "10.0.0.1"} {
			var behindNAT []string
			var connections []*model.Flow
			for _, b := range d.BindingsAt(place, now) {
				if b.NeedsKeepAlives() {
					behindNAT = append(behindNAT, b.Flow.Remote)
				}
				if b.Flow.Reliable() && b.Flow.Floating != "" {
					connections = append(connections, b.Flow)
				}
			}
			slices.Sort(behindNAT)
			require.Equal(t, slices.Compact(behindNAT), slices.Compact(slices.Collect(d.AddressesBehindNAT(place, now))))
			require.Equal(t, connections, d.ConnectionsAt(place, now))
		}
	})
}
