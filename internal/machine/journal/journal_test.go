package journal

import (
	"maps"
	"reflect"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func drain(j *Journal) map[string][]byte {
	stored := map[string][]byte{}
	j.Drain(func(key string, value []byte) { stored[key] = value })
	return stored
}

// The keys are on disks, so they never change.
func TestEveryKindOfRecordComesBackFromItsKey(t *testing.T) {
	const seven = "\x00\x00\x00\x00\x00\x00\x00\x07"
	records := map[string]Record{
		"d" + seven: &model.Dialog{Id: 7}, "t" + seven: &model.Transaction{Id: 7},
		"s" + seven: &model.Session{Id: 7}, "p" + seven: &model.Participant{Id: 7},
		"w" + seven: &model.Subscription{Id: 7}, "f" + seven: &model.Floor{Session: 7},
		"b" + seven: &model.Bridge{Id: 7}, "r" + seven: &model.Forwarding{Leg: 7},
		"u" + seven: &model.AuditChunk{First: 7}, "a" + seven: &model.Anchor{Leg: 7},
		"gfire ": &model.GroupState{Id: "fire"}, "mfire ann": &model.Member{Group: "fire", User: "ann"},
		"eann ": &model.PrivateEmergency{User: "ann"}, "yann ": &model.PartnerAffiliations{User: "ann"},
		"jn1 ": &model.MergeMark{Host: "n1"}, "o" + seven: &model.FormerCallEmergency{Session: 7},
		"x" + seven: &model.StoredMessage{Id: 7}, "z0000000000000007 ann": &model.MessageDelivery{Message: 7, User: "ann"},
		"R" + seven:                         &model.PendingRegrouping{Leg: 7},
		"nfire ann":                         &model.PendingAffiliation{Group: "fire", User: "ann"},
		"i\x00\x00\x00\x00\x00\x00\x00\x00": &model.AuditImport{Keys: []string{"k"}},
	}
	var j Journal
	for _, record := range records {
		j.Put(record)
	}
	stored := drain(&j)
	require.Equal(t, slices.Sorted(maps.Keys(records)), slices.Sorted(maps.Keys(stored)))

	stored["?of a later version"] = []byte("unreadable")
	loaded, err := Load(maps.All(stored))
	require.NoError(t, err)
	for field, list := range reflect.ValueOf(*loaded).Fields() {
		require.Equal(t, 1, list.Len(), field.Name)
		j.Put(list.Index(0).Interface().(Record))
	}
	delete(stored, "?of a later version")
	require.Equal(t, stored, drain(&j))
}

func TestOnlyARecordsLastStateIsWritten(t *testing.T) {
	var j Journal
	kept, gone := &model.GroupState{Id: "kept"}, &model.GroupState{Id: "gone"}
	j.Put(kept)
	j.Put(gone)
	j.Delete(gone)
	kept.Version = 2
	want, err := kept.MarshalVT()
	require.NoError(t, err)
	require.Equal(t, 2, j.Len())
	require.Equal(t, map[string][]byte{"gkept ": want, "ggone ": nil}, drain(&j))
	require.Zero(t, j.Len())
}

func TestNothingNewerThanTheClusterVersionIsStored(t *testing.T) {
	member := &model.Member{Group: "fire", User: "ann", Late: &model.LateRequest{Until: 1}, OvertakenUntil: 1, Unreached: true}
	member.Receipt = &model.Info{EmergencyReceived: model.True}
	dialog := &model.Dialog{Id: 7, OwnFlow: &model.Flow{Edge: "n2"}, Incoming: &model.Incoming{Overrides: true, Distress: true}}
	bridge := &model.Bridge{Id: 7, Call: &model.BridgedCall{Session: 1, ConnectRepeated: true}, Disconnected: []uint64{1}}
	for _, version := range []int{1, 2} {
		var j Journal
		j.StoreAs(version)
		j.Put(member)
		j.Put(bridge)
		j.Put(dialog)
		j.Put(&model.PendingAffiliation{Group: "fire", User: "ann"})
		stored := drain(&j)
		maps.DeleteFunc(stored, func(_ string, value []byte) bool { return value == nil })
		loaded, err := Load(maps.All(stored))
		require.NoError(t, err)

		require.Equal(t, version == 2, loaded.Members[0].Late != nil)
		require.Equal(t, version == 2, loaded.Members[0].OvertakenUntil != 0)
		require.Equal(t, version == 2, loaded.Members[0].Unreached)
		require.Equal(t, version == 2, loaded.Members[0].Receipt.EmergencyReceived == model.True)
		require.Equal(t, version == 2, loaded.Dialogs[0].OwnFlow != nil)
		require.Equal(t, version == 2, loaded.Dialogs[0].Incoming.Overrides || loaded.Dialogs[0].Incoming.Distress)
		require.Equal(t, version == 2, loaded.Bridges[0].Call.ConnectRepeated)
		require.Equal(t, version == 2, loaded.Bridges[0].Disconnected != nil)
		require.Equal(t, version == 2, len(loaded.PendingAffiliations) > 0)
		require.True(t, member.Late != nil && bridge.Call.ConnectRepeated, "the leader keeps all of it in memory")
	}
}

func TestWhatIsKeptOfAPeersMessagesWaitsForVersion2(t *testing.T) {
	dialog := &model.Dialog{
		Id: 1, Invite: &model.Outgoing{Forks: []*model.Fork{{Tag: "a"}}},
		Incoming: &model.Incoming{Plain: true, TimerUnsupported: true, SessionExpires: 90, WeRefresh: true},
	}
	for _, version := range []int{1, 2} {
		var j Journal
		j.StoreAs(version)
		j.Put(dialog)
		j.Put(&model.Subscription{Id: 2, ReadsInfo: true})
		loaded, err := Load(maps.All(drain(&j)))
		require.NoError(t, err)

		require.Equal(t, version == 2, loaded.Dialogs[0].Invite.SizeVT() > 0)
		require.Equal(t, version == 2, loaded.Dialogs[0].Incoming.SizeVT() > 0)
		require.Equal(t, version == 2, loaded.Subscriptions[0].ReadsInfo)
	}
}
