package journal

import (
	"maps"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/auth/secret"
	"holdfast/internal/model"
)

func TestKeysAreSealedWhereverARecordHasThem(t *testing.T) {
	const ours, theirs = "inline:T3VyS2V5T3VyS2V5", "inline:VGhlaXJLZXk+/w=="
	old, next := []byte("the old secret"), []byte("the new secret")
	media := &model.Media{Audio: &model.Audio{OurCrypto: "crypto:1 X " + ours, Keying: []string{"crypto:1 X " + theirs + "|2^20"}}}
	participant := &model.Participant{Id: 1, User: "ann", Media: media}
	dialog := &model.Dialog{Id: 1, Invite: &model.Outgoing{Data: []byte("a=crypto:1 X " + ours + "\r\na=inline:\r\n" + theirs)}}
	reopen := func(stored map[string][]byte, secrets ...[]byte) (*Records, map[string][]byte) {
		records, err := Load(maps.All(stored))
		require.NoError(t, err)
		var j Journal
		j.SealWith(secret.NewSealer(secrets...), records)
		return records, drain(&j)
	}

	var j Journal
	j.SealWith(secret.NewSealer(old), &Records{})
	j.Put(participant)
	j.Put(dialog)
	stored := drain(&j)
	for _, value := range stored {
		require.NotContains(t, string(value), ours[7:])
		require.NotContains(t, string(value), theirs[7:])
	}

	lost, _ := reopen(stored, next)
	require.Equal(t, "crypto:1 X inline:"+strings.Repeat("*", 16), lost.Participants[0].Media.Audio.OurCrypto)
	require.Equal(t, "ann", lost.Participants[0].User)

	_, underBoth := reopen(stored, next, old)
	for _, alone := range [][]byte{old, next} {
		records, _ := reopen(underBoth, alone)
		require.True(t, participant.EqualVT(records.Participants[0]), "%v", records.Participants[0])
		require.True(t, dialog.EqualVT(records.Dialogs[0]), "%v", records.Dialogs[0])
	}
}
