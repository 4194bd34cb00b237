package directory

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// garbage is a field whose length runs past the end of the record.
var garbage = []byte{0x0a, 0x7f}

// store commits bytes as another build might have written them, and returns what Apply made of them.
func (o *office) store(changes ...cluster.Change) error {
	return o.UpdateDirectory(o.t.Context(), nil, changes)
}

func encoded(r encoder) []byte { return change("", r).Value }

func TestARecordThatAnotherBuildEncodedCanBeChanged(t *testing.T) {
	unknown := protowire.AppendString(protowire.AppendTag(nil, 999, protowire.BytesType), "from a later build")
	groups, version := encoded(&model.Affiliation{Groups: []string{"fire"}}), encoded(&model.Affiliation{Version: 7})
	for name, stored := range map[string][]byte{
		"in one order":           slices.Concat(groups, version),
		"in the other order":     slices.Concat(version, groups),
		"an unknown field first": slices.Concat(unknown, groups, version),
	} {
		t.Run(name, func(t *testing.T) {
			o := newOffice(t, &model.Alias{})
			require.NoError(t, o.store(cluster.Change{Key: affiliationKey + "ann", Value: stored}))
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
			defer cancel()
			require.NoError(t, o.Affiliate(ctx, "ann", "rescue"))
			require.Equal(t, []string{"fire", "rescue"}, o.Affiliation("ann").Groups)
			require.EqualValues(t, 8, o.Affiliation("ann").Version)
			if len(stored) > len(groups)+len(version) {
				require.Contains(t, string(o.records[affiliationKey+"ann"]), string(unknown), "an unknown field is kept")
			}
		})
	}
}

func TestAnUnreadableRecordSpoilsOnlyItself(t *testing.T) {
	kinds := []string{
		systemKey, roleKey, userKey, groupKey, registrationKey, affiliationKey,
		aliasKey, activationKey, aliasVersionKey, locationKey, auditKey, tokenKey,
	}
	for _, kind := range kinds {
		for _, reset := range []bool{false, true} {
			d, key := New(nil), kind+"secret-id"
			users, err := d.Apply([]cluster.Change{
				change(userKey+"ann", &model.User{Id: "ann"}),
				{Key: key, Value: garbage},
				change(userKey+"bob", &model.User{Id: "bob"}),
			}, reset)
			require.ErrorContains(t, err, key)
			require.Subset(t, users, []string{"ann", "bob"})
			require.NotNil(t, d.User("bob"))
			require.Nil(t, d.System(), "a record that is half read is not shown")
			require.ErrorContains(t, d.Err(), "cannot be read")
			require.NotContains(t, d.Err().Error(), "secret-id", "anybody may read /readyz")

			_, err = d.Apply([]cluster.Change{change(userKey+"cat", &model.User{Id: "cat"})}, false)
			require.NoError(t, err)
			require.Error(t, d.Err(), "the record is still there")
			_, err = d.Apply([]cluster.Change{{Key: key}}, false)
			require.NoError(t, err)
			require.NoError(t, d.Err())
		}
	}
}

func TestTheDirectoryRecoversWhenEachUnreadableRecordIsReplaced(t *testing.T) {
	o := newOffice(t, &model.Alias{})
	spoiled := []cluster.Change{{Key: registrationKey + "ann", Value: garbage}, {Key: affiliationKey + "bob", Value: garbage}}
	require.Error(t, o.store(spoiled...))
	require.ErrorContains(t, o.Err(), "(affiliation: 1, registration: 1)")
	require.Nil(t, o.Registration("ann"))

	o.register("ann", 2, registrationEnd)
	require.ErrorContains(t, o.Err(), "(affiliation: 1)")
	require.NoError(t, o.Affiliate(t.Context(), "bob", "fire"))
	require.NoError(t, o.Err())

	require.Error(t, o.store(spoiled...))
	_, err := o.Apply(nil, true)
	require.NoError(t, err)
	require.NoError(t, o.Err(), "a snapshot replaces every record")
}

func TestAnEmptyKeyIsIgnored(t *testing.T) {
	d := New(nil)
	_, err := d.Apply([]cluster.Change{{Value: garbage}, change(userKey+"ann", &model.User{Id: "ann"})}, false)
	require.NoError(t, err)
	require.NotNil(t, d.User("ann"))
}

func TestThoseAffiliatedToPartnersAreFoundWithoutAWalkOfAll(t *testing.T) {
	d := New(nil)
	apply := func(changes ...cluster.Change) {
		_, err := d.Apply(changes, false)
		require.NoError(t, err)
	}
	chooses := func(user string, groups ...string) cluster.Change {
		return change(affiliationKey+user, &model.Affiliation{Groups: groups})
	}
	partnered := change(systemKey, &model.System{Domain: "x.org", Partners: []*model.Partner{{Domain: "y.org"}}})
	apply(chooses("ann", "sip:fire@x.org"), chooses("bob", "sip:fire@y.org"))
	require.Empty(t, d.AffiliatedToPartners())
	apply(partnered)
	require.Equal(t, []string{"bob"}, d.AffiliatedToPartners())
	apply(chooses("ann", "sip:fire@x.org", "sip:sea@y.org"), chooses("bob"), chooses("cat", "sip:fire@x.org"))
	require.Equal(t, []string{"ann"}, d.AffiliatedToPartners())
	require.Equal(t, 1, d.read().partnerAffiliations.Map().Len())
	apply(change(groupKey+"sip:sea@y.org", &model.Group{Id: "sip:sea@y.org"}))
	require.Empty(t, d.AffiliatedToPartners(), "a group of our own is no partner's, whatever its domain")
}
