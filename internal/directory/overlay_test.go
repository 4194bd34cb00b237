package directory

import (
	"context"
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// island is a node that has the majority's records as they were, and writes to its overlay.
type island struct {
	*Directory
	majority *office
	clock    int64
}

func newIsland(majority *office) *island {
	i := &island{majority: majority}
	i.Directory = New(i)
	i.catchUp()
	return i
}

func (i *island) catchUp() {
	var changes []cluster.Change
	for key, value := range i.majority.records {
		if value != nil {
			changes = append(changes, cluster.Change{Key: key, Value: value})
		}
	}
	_, err := i.Apply(changes, true)
	require.NoError(i.majority.t, err)
}

func (i *island) Version() int { return 2 }

func (i *island) UpdateDirectory(_ context.Context, expect, changes []cluster.Change) error {
	i.clock++
	_, _, err := i.WriteOverlay(expect, changes, i.clock)
	return err
}

// replicated is the majority's store, as a node that has rejoined it sees it.
type replicated struct{ *island }

func (r replicated) UpdateDirectory(ctx context.Context, expect, changes []cluster.Change) error {
	defer r.catchUp()
	return r.majority.UpdateDirectory(ctx, expect, changes)
}

// merge also has another node merge the same entries, which must change nothing.
func (i *island) merge() {
	t, peer := i.majority.t, newIsland(i.majority)
	peer.PutOverlay(i.OverlayEntries())
	var merged map[string][]byte
	for _, node := range []*island{i, peer} {
		node.catchUp()
		_, _, err := node.MergeOverlay(t.Context(), replicated{node}, 0)
		require.NoError(t, err)
		require.False(t, node.IsOverlaid())
		if merged == nil {
			merged = maps.Clone(i.majority.records)
		}
	}
	require.Equal(t, merged, i.majority.records)
}

func bind(t *testing.T, d *Directory, bindings ...*model.Binding) {
	require.NoError(t, d.EditRegistration(t.Context(), "ann", func(r *model.Registration) { r.Bindings = bindings }))
}

func TestRegistrationsAreMergedDeviceByDevice(t *testing.T) {
	device := func(name, call string, cseq uint32, until int64) *model.Binding {
		return &model.Binding{Instance: name, CallId: call, Cseq: cseq, ExpiresAt: until}
	}
	type bindings = []*model.Binding
	old, other := device("radio", "a", 1, 100), device("phone", "p", 1, 100)
	renewed, later := device("radio", "a", 2, 200), device("radio", "b", 1, 300)
	for name, c := range map[string]struct{ before, island, majority, want bindings }{
		"a new device is filed":          {nil, bindings{old}, nil, bindings{old}},
		"a renewal is filed":             {bindings{old}, bindings{renewed}, bindings{old}, bindings{renewed}},
		"a device on each side":          {nil, bindings{old}, bindings{other}, bindings{old, other}},
		"the majority's is later":        {bindings{old}, bindings{renewed}, bindings{later}, bindings{later}},
		"the island's is later":          {bindings{old}, bindings{later}, bindings{renewed}, bindings{later}},
		"one leaves on the island":       {bindings{old, other}, bindings{other}, bindings{old, other}, bindings{other}},
		"and is back with the majority":  {bindings{old}, nil, bindings{later}, bindings{later}},
		"one that has left there is not": {bindings{old, other}, bindings{renewed, other}, bindings{old}, bindings{renewed}},
	} {
		t.Run(name, func(t *testing.T) {
			majority := newOffice(t, &model.Alias{})
			bind(t, majority.Directory, c.before...)
			i := newIsland(majority)
			bind(t, i.Directory, c.island...)
			bind(t, majority.Directory, c.majority...)
			i.merge()
			want, got := &model.Registration{Bindings: c.want}, &model.Registration{Bindings: i.Registration("ann").GetBindings()}
			require.True(t, want.EqualVT(got), "%v", got)
		})
	}
}

func TestTheLaterAffiliationCountsAndItsVersionRises(t *testing.T) {
	majority := newOffice(t, &model.Alias{})
	i := newIsland(majority)
	choose := func(d *Directory, user string, at int64, version uint64, group string) {
		record := &model.Affiliation{Groups: []string{group}, Version: version, ChangedAt: at}
		require.NoError(t, d.store.UpdateDirectory(t.Context(), nil, []cluster.Change{change(affiliationKey+user, record)}))
	}
	choose(majority.Directory, "ann", 1, 5, "theirs")
	choose(i.Directory, "ann", 2, 1, "ours")
	choose(i.Directory, "bob", 1, 1, "ours")
	choose(majority.Directory, "bob", 2, 1, "theirs")
	require.NoError(t, i.Affiliate(t.Context(), "cat", "ours"))
	require.InDelta(t, time.Now().UnixMilli(), i.Affiliation("cat").ChangedAt, float64(time.Hour.Milliseconds()))
	i.merge()

	require.Equal(t, []string{"ours"}, majority.Affiliation("ann").Groups)
	require.EqualValues(t, 6, majority.Affiliation("ann").Version)
	require.Equal(t, []string{"theirs"}, i.Affiliation("bob").Groups)
	require.Equal(t, []string{"ours"}, majority.Affiliation("cat").Groups)
}

func TestTheOverlayTakesNoProvisioningAndNoAlias(t *testing.T) {
	i := newIsland(newOffice(t, &model.Alias{}))
	_, err := i.AddToken(t.Context(), &model.Token{Name: "night"}, "")
	require.ErrorIs(t, err, errFixed)
	err = i.Activate(t.Context(), "ann", 0, func(*model.Publication) *model.Presence { return &model.Presence{Listed: []string{"gate"}} })
	require.ErrorIs(t, err, errAliasesFixed)
	require.False(t, i.IsOverlaid())
}

func TestReadersSeeTheEndOfTheLogUntilTheReplicaHasCaughtUp(t *testing.T) {
	i := newIsland(newOffice(t, &model.Alias{}))
	enabled, disabled := change(userKey+"dan", &model.User{Id: "dan"}), change(userKey+"dan", &model.User{Id: "dan", Disabled: true})
	uncommitted := change(userKey+"fay", &model.User{Id: "fay"})
	i.ReadAhead([]cluster.Change{enabled, disabled, uncommitted})
	bind(t, i.Directory, &model.Binding{Contact: "new", ExpiresAt: 1})
	for _, c := range []cluster.Change{enabled, disabled} {
		_, err := i.Apply([]cluster.Change{c}, false)
		require.NoError(t, err)
		require.True(t, i.User("dan").Disabled)
	}
	require.NotNil(t, i.User("fay"))

	require.True(t, i.Rejoin())
	require.True(t, i.User("dan").Disabled)
	require.Nil(t, i.User("fay"))
	require.Equal(t, "new", i.Registration("ann").Bindings[0].Contact)
}
