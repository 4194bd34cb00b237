package fsm

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

func TestTheLongestPrivateCall(t *testing.T) {
	const up, expired = "ann call dee; dee answers", "ann released why=private-call-expiry, dee released why=private-call-expiry"
	playRows(t, []row{
		{"goes on until then", up, "time passes 4", "", "call ann dee"},
		{"ends then", up, "time passes 5", expired, ""},
		{"spares an emergency", up + "; ann reinvite emergency=true", "time passes 5", "", "call ann dee"},
		{"holds again after it", up + "; dee reinvite emergency=true; time passes 5; dee reinvite emergency=false", "time passes 5", expired, ""},
		{"does not outlive its call", up + "; ann leave", "time passes 5", "", ""},
	}, func(s *model.System) { s.PrivateMaxCallTime = 5 * model.Minute })
}

func TestTheLongestGroupCall(t *testing.T) {
	s := newStage(t)
	s.Group(id("chat")).MaxCallTime = 5 * model.Minute
	s.play("ann join chat; time passes 4; bob join chat")
	require.Equal(t, "ann released, bob released", s.play("time passes 1"))

	s.play("ann join chat emergency=true")
	require.NotContains(t, s.play("time passes 5"), "ann released")
}

func TestTheLimitOfAffiliations(t *testing.T) {
	playRows(t, []row{
		{"refuses a join that would affiliate", "ann affiliate crew", "ann join chat", "ann 486/102", ""},
		{"but none that would not", "ann affiliate chat", "ann join chat", "ann 200", "call ann"},
		{"does not count a group that is gone", "ann affiliate gone", "ann join chat", "ann 200", "call ann"},
		{"never refuses an emergency", "ann affiliate crew", "ann join chat emergency=true", "ann 200 by=ann emergency=true",
			"emergency ann, call ann"},
	}, func(s *model.System) { s.MaxAffiliations = 1 })
}

func TestAnAlertNamesItsSendersOrganization(t *testing.T) {
	for script, content := range map[string]func(*stage) *model.Content{
		"ann message chat alert=true":             func(s *stage) *model.Content { return s.contentTo("bob") },
		"ann join chat emergency=true alert=true": func(s *stage) *model.Content { return last[call.Invite](s).Content },
	} {
		s := newStage(t)
		s.User(id("ann")).Organization = "Fire & Rescue"
		s.play("bob affiliate chat; " + script)
		_, data := body.Encode(content(s).Body)
		require.Contains(t, string(data), "<mc-org>Fire &amp; Rescue</mc-org>", script)
	}
}

// contentTo returns the first MESSAGE that the last play sent to a user.
func (s *stage) contentTo(user string) *model.Content {
	for _, effect := range s.effects {
		if e, ok := effect.(call.SendMessage); ok && e.User == id(user) {
			return e.Content
		}
	}
	return nil
}
