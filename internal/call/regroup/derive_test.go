package regroup

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/model"
)

func TestBeingRegroupedCostsAMemberNothing(t *testing.T) {
	groups := map[string]*model.Group{
		"form": {Id: "form", Codec: "PCMU", MaxParticipants: 2, MediaEncryption: model.MediaEncryption_ENCRYPTION_OFF, Record: new(false)},
		"a": {
			Id: "a", Name: "Fire", Members: []string{"ann", "bob", "cat"}, ListenOnly: []string{"bob", "cat"}, MaxParticipants: 3,
			AllowsEmergency: true, MediaEncryption: model.MediaEncryption_ENCRYPTION_REQUIRED, Record: new(true),
		},
		"b":    {Id: "b", Name: "Medics", Members: []string{"bob", "dan"}, MaxParticipants: 2, AllowsAlert: true},
		"shut": {Id: "shut", Members: []string{"eve"}, Disabled: true},
	}
	r := &model.Regroup{Id: "r", PreconfiguredGroup: "form", Groups: []string{"a", "b", "gone", "shut"}}

	g := Derive(r, &model.System{}, func(id string) *model.Group { return groups[id] })

	assert.Equal(t, []string{"ann", "bob", "cat", "dan"}, g.Members)
	assert.Equal(t, []string{"cat"}, g.ListenOnly)
	assert.Equal(t, []any{"Fire + Medics", "PCMU", uint32(5)}, []any{g.Name, g.Codec, g.MaxParticipants})
	assert.Equal(t, []bool{true, true, false, true}, []bool{g.AllowsEmergency, g.AllowsAlert, g.AllowsImminentPeril, g.GetRecord()})
	assert.Equal(t, model.MediaEncryption_ENCRYPTION_REQUIRED, g.MediaEncryption)
	assert.True(t, g.Affiliates("bob", &model.Affiliation{Groups: []string{"b"}}))
	assert.False(t, g.Affiliates("ann", &model.Affiliation{Groups: []string{"b", "r"}}))
}
