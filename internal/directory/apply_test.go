package directory

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

const firstUser = "sip:user0@x.org"

// largeChanges returns commits that add many users, register one, and delete them all with their groups' members.
func largeChanges(t *testing.T) [][]cluster.Change {
	source := withEmptyGroups(t)
	source.update(t, importOf(maxInPlace+1))
	require.NoError(t, source.EditRegistration(t.Context(), firstUser, func(r *model.Registration) {
		r.Bindings = []*model.Binding{{ExpiresAt: 1, PublicIdentity: "sip:radio@x.org"}}
	}))
	source.update(t, provision.File("", emptyGroups(), nil, true))
	return source.commits
}

func TestALargeChangeEndsAsItsRecordsWouldOneByOne(t *testing.T) {
	whole, singly := New(nil), New(nil)
	for _, commit := range largeChanges(t) {
		concerned, err := whole.Apply(commit, false)
		require.NoError(t, err)
		var want []string
		for one := range slices.Chunk(commit, 1) {
			users, err := singly.Apply(one, false)
			require.NoError(t, err)
			want = append(want, users...)
		}
		require.Equal(t, slices.Sorted(slices.Values(want)), slices.Sorted(slices.Values(concerned)))
		require.Equal(t, singly.tables, whole.tables)
		require.Equal(t, singly.Provisioned(), whole.Provisioned())
	}
	require.Empty(t, whole.memberships, "nothing is left of a deleted user")
	require.Empty(t, whole.logins)
}

// Readers go on meanwhile, so their tables must stay as they were.
func TestALargeChangeIsMadeOutOfReadersSight(t *testing.T) {
	commits := largeChanges(t)
	filling, adding, registering, deleting := commits[0], commits[1], commits[2], commits[3]
	for name, c := range map[string]struct {
		before, change []cluster.Change
		reset          bool
	}{
		"adding users":    {filling, adding, false},
		"deleting users":  {slices.Concat(filling, adding, registering), deleting, false},
		"deleting groups": {slices.Concat(filling, adding), deletionsOf(groupKey, filling), false},
		"a snapshot":      {slices.Concat(filling, adding), filling, true},
	} {
		d, untouched := New(nil), New(nil)
		for _, each := range []*Directory{d, untouched} {
			_, err := each.Apply(c.before, false)
			require.NoError(t, err)
		}
		seen := d.tables
		_, err := d.Apply(c.change, c.reset)
		require.NoError(t, err)
		require.NotEqual(t, untouched.Memberships(firstUser), d.Memberships(firstUser), name)
		require.Equal(t, untouched.tables, seen, name)
	}
}

func deletionsOf(kind string, changes []cluster.Change) (deletions []cluster.Change) {
	for _, c := range changes {
		if c.Key[:1] == kind {
			deletions = append(deletions, cluster.Change{Key: c.Key})
		}
	}
	return deletions
}
