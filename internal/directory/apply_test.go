package directory

import (
	"maps"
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
	source.update(t, importOf(2*groupCount))
	require.NoError(t, source.EditRegistration(t.Context(), firstUser, func(r *model.Registration) {
		r.Bindings = []*model.Binding{{ExpiresAt: 1, PublicIdentity: "sip:radio@x.org"}}
	}))
	source.update(t, provision.File("", emptyGroups(), nil, true))
	return source.commits
}

// contentOf leaves out how the tables are laid out, which depends on the order of their changes.
func contentOf(t *tables) []any {
	content := []any{t.system, t.revision, t.roles.records, t.groups.records, t.aliases.records, t.pendingAudit.records}
	for _, draft := range t.drafts() {
		content = append(content, maps.Collect(draft.Map().All()))
	}
	return content
}

// A shard's loop and the edge make these look-ups for an emergency. If one waited for the writer, this test would hang.
func TestAStuckWriterHoldsUpNoLookUp(t *testing.T) {
	o := newOffice(t, &model.Alias{})
	require.NoError(t, o.store(
		change(systemKey, &model.System{Domain: "x.org", Partners: []*model.Partner{{Domain: "y.org"}}}),
		change(userKey+"ann", &model.User{Id: "ann", PublicIdentity: "radio", Role: "senior", DialIn: &model.DialIn{Number: "+1"}}),
		change(groupKey+"fire", &model.Group{Id: "fire", Members: []string{"ann"}}),
		change(affiliationKey+"ann", &model.Affiliation{Groups: []string{"fire", "sip:sea@y.org"}}),
		change(activationKey+"ann", &model.Activation{Version: 1}),
		change(locationKey+"ann", &model.Location{At: 1}),
		change(groupCallKey+"ann"+groupCallSeparator+"fire", inCall),
	))
	stuck, resume, done := make(chan struct{}), make(chan struct{}), make(chan struct{})
	o.updating <- struct{}{}
	go func() {
		defer close(done)
		o.write(func(next *tables) {
			_, _ = next.apply([]cluster.Change{{Key: userKey + "ann"}, {Key: groupKey + "fire"}, {Key: registrationKey + "ann"}})
			close(stuck)
			<-resume
		})
	}()
	<-stuck

	for i, found := range []any{
		o.System(), o.User("ann"), o.UserByIdentity("radio"), o.Role("ann"), o.Partner("sip:sea@y.org"), o.Group("fire"),
		o.NumberOwner("+1"), o.Memberships("ann"), o.Registration("ann"), o.Affiliation("ann"), o.Alias("desk"), o.Activation("ann"),
		o.Location("ann"), o.GroupCalls("ann"), o.UsersInGroupCalls(), o.AffiliatedToPartners(), o.PendingAudit(), o.Registered(0),
	} {
		require.NotZero(t, found, "look-up %d", i)
	}
	require.Equal(t, "ann", o.Holder("radio", 0))
	require.NoError(t, o.Err())

	close(resume)
	<-done
	require.Nil(t, o.User("ann"))
	require.Nil(t, o.Group("fire"))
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
		require.Equal(t, contentOf(singly.read()), contentOf(whole.read()))
		require.Equal(t, singly.Provisioned(), whole.Provisioned())
	}
	for _, draft := range whole.read().drafts() {
		require.Zero(t, draft.Map().Len(), "nothing is left of a deleted user")
	}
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
		seen := d.read()
		_, err := d.Apply(c.change, c.reset)
		require.NoError(t, err)
		require.NotEqual(t, untouched.Memberships(firstUser), d.Memberships(firstUser), name)
		require.Equal(t, contentOf(untouched.read()), contentOf(seen), name)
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
