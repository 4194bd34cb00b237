package affiliation

import (
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

const ann, forever = "sip:ann@x", math.MaxUint32

// directory has a group for each name, with Ann in all but one. Whatever is in the domain y is a partner's.
type directory struct{ role *model.Role }

func (directory) Group(id string) *model.Group {
	members := []string{ann}
	return map[string]*model.Group{
		"fire": {Members: members}, "rail": {Members: members}, "disabled": {Members: members, Disabled: true}, "others": {},
	}[id]
}

func (d directory) Role(string) *model.Role { return d.role }

func (directory) Partner(id string) *model.Partner {
	if strings.HasSuffix(id, "@y") {
		return &model.Partner{}
	}
	return nil
}

func listing(transaction uint64, groups ...string) Publish {
	return Publish{Transaction: transaction, Expires: forever, Presence: &model.Presence{Listed: groups}}
}

func TestAUserGetsOnlyTheGroupsThatItMayHave(t *testing.T) {
	p := listing(1, "rail", "others", "fire", "disabled", "unknown", "fire", "sip:g@y", "sip:"+strings.Repeat("g", 300)+"@y")
	a := &model.Affiliation{}
	require.NoError(t, Replace(a, ann, p, directory{}))
	require.Equal(t, []string{"fire", "rail"}, a.Groups)

	p.Transaction++
	require.NoError(t, Replace(a, ann, p, directory{&model.Role{Rights: uint64(model.PartnerCall)}}))
	require.Equal(t, []string{"fire", "rail", "sip:g@y"}, a.Groups)
	require.EqualValues(t, 2, a.Version)
}

func TestOnlyANewListChangesTheAffiliation(t *testing.T) {
	a := &model.Affiliation{}
	require.NoError(t, Replace(a, ann, listing(1, "fire"), directory{}))
	require.NoError(t, Replace(a, ann, listing(2, "rail"), directory{}))

	require.NoError(t, Replace(a, ann, listing(1, "fire"), directory{}), "a late retransmission")
	require.ErrorIs(t, Replace(a, ann, Publish{Transaction: 3, IfMatch: ETag(1)}, directory{}), ErrETagMismatch)
	require.NoError(t, Replace(a, ann, Publish{Transaction: 4, IfMatch: ETag(2), Expires: forever}, directory{}), "a refresh")
	require.Equal(t, []any{[]string{"rail"}, uint64(2), ETag(4)}, []any{a.Groups, a.Version, a.Publication.Etag})

	for i := range uint64(2 * rememberedPublishes) {
		require.NoError(t, Replace(a, ann, Publish{Transaction: 5 + i}, directory{}))
	}
	require.Empty(t, a.Groups, "Expires 0 withdraws everything")
	require.Len(t, a.Publication.Transactions, rememberedPublishes)
}

func TestAPartnersUserJoinsAndLeavesOneGroupAtATime(t *testing.T) {
	join, leave := listing(1, ann), Publish{}
	for group, want := range map[string]error{"fire": nil, "unknown": ErrNoSuchGroup, "disabled": ErrGroupDisabled, "others": ErrNotAMember} {
		require.Equal(t, want, CheckPartnerUser(directory{}.Group(group), ann, join), group)
	}
	require.NoError(t, CheckPartnerUser(directory{}.Group("disabled"), ann, leave))

	a := &model.Affiliation{}
	for _, group := range []string{"rail", "fire", "rail"} {
		SetForPartnerUser(a, group, join)
	}
	require.Equal(t, []any{[]string{"fire", "rail"}, uint64(2)}, []any{a.Groups, a.Version})
	SetForPartnerUser(a, "fire", leave)
	require.Equal(t, []string{"rail"}, a.Groups)
}
