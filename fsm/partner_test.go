package fsm

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

func TestLosingTheRightToCallPartnersEndsWhatItAllowed(t *testing.T) {
	for _, loss := range []string{"dee becomes responder", "dee role-loses-partners"} {
		t.Run(loss, func(t *testing.T) {
			const why = " released why=administrator-action"
			playRows(t, []row{
				{"a private call", "dee call pat@y; pat@y answers", loss, "pat@y" + why + ", dee" + why, ""},
				{"one that still rings", "dee call pat@y", loss, "pat@y" + why + ", dee 480", ""},
				{"our own callees ring on", "dee call pat@y ann type=first-to-answer", loss, "pat@y" + why, "call dee"},
				{"a group call that the user joined", "dee join fire@y; fire@y answers", loss,
					"fire@y" + why + ", dee" + why + ", fire@y PUBLISH by=dee", ""},
				{"one that it was invited to", "dee affiliate fire@y; dee is-invited fire@y; dee answers", loss,
					"fire@y" + why + ", dee" + why + ", fire@y PUBLISH by=dee", ""},
				{"an affiliation", "dee affiliate fire@y", loss, "fire@y PUBLISH by=dee", ""},
				{"but not a call from the partner, which needs no such right", "pat@y call dee; dee answers", loss, "", "call dee pat@y"},
				{"nor calls of our own", "dee call ann; ann answers; dee join chat", loss, "", "call ann dee, call dee"},
			})
		})
	}
	playRows(t, []row{
		{"the affiliation comes back with the right", "dee affiliate fire@y; dee becomes responder", "dee becomes dispatcher",
			"fire@y PUBLISH by=dee dee", ""},
	})
}

func TestRemovingAPartnerEndsItsCalls(t *testing.T) {
	const why = " released why=administrator-action"
	playRows(t, []row{
		{"to it", "dee call pat@y; pat@y answers", "operator unlinks", "pat@y" + why + ", dee" + why, ""},
		{"from it", "pat@y call dee; dee answers", "operator unlinks", "pat@y" + why + ", dee" + why, ""},
		{"in its group", "dee join fire@y; fire@y answers", "operator unlinks", "fire@y" + why + ", dee" + why, ""},
	})
}

func TestAPartnersGroupReachesOnlyThoseAffiliatedToIt(t *testing.T) {
	playRows(t, []row{
		{"a call", "dee affiliate fire@y", "dee is-invited fire@y", "fire@y 100, dee INVITE", ""},
		{"news", "dee affiliate fire@y", "dee is-told fire@y alert=true", "fire@y 100, dee MESSAGE alert=true, dee released, fire@y 200", ""},
		{"no call without", "", "dee is-invited fire@y", "fire@y 403/120", ""},
		{"not even an emergency", "", "dee is-invited fire@y emergency=true", "fire@y 403/120", ""},
		{"nor news", "", "dee is-told fire@y alert=true", "fire@y 403/120", ""},
		{"another of its groups does not count", "dee affiliate police@y", "dee is-invited fire@y", "fire@y 403/120", ""},
		{"nor an affiliation that has ended", "dee affiliate fire@y; dee affiliate", "dee is-invited fire@y", "fire@y 403/120", ""},
		{"the receipt for the user's own MESSAGE passes", "", "dee is-told fire@y alert=false received=true",
			"fire@y 100, dee MESSAGE alert=false received=true, dee released, fire@y 200", ""},
		{"but brings no emergency", "", "dee is-told fire@y emergency=true received=true", "fire@y 403/120", ""},
		{"and no call", "", "dee is-invited fire@y received=true", "fire@y 403/120", ""},
	})
}

func TestAMissingAffiliationIsConfirmedBeforeAPartnerIsRefused(t *testing.T) {
	s := newStage(t)
	req := &model.Message{
		Method: "INVITE", User: id("dee"), Terminating: true, Flow: &model.Flow{Partner: "y"},
		Body: &model.Body{Info: &model.Info{CallingGroup: id("fire@y")}},
	}
	s.takeOver()
	require.True(t, s.calls.NeedsCurrentDirectory(req))
	s.play("dee affiliate fire@y")
	require.False(t, s.calls.NeedsCurrentDirectory(req))
}

// A call or an alert affiliates its user on both systems, and ours may be done first.
func TestAMemberWhoseSystemKnowsOfNoAffiliationYetIsToldAgain(t *testing.T) {
	s := newStage(t)
	s.play("bob affiliate chat; ann join chat emergency=true")
	s.refusesMessages = notAffiliated.response()
	s.step(call.Failed{Leg: s.legs[id("bob")], Response: s.refusesMessages})
	for range 1 + affiliationRetries {
		require.Equal(t, "bob MESSAGE by=ann emergency=true", s.play("time passes 1"))
	}
	require.Empty(t, s.play("time passes 1"), "but not for ever")
}

func TestARefusalThatNeedsItsHeadersIsNotPassedOnAsItIs(t *testing.T) {
	for got, passed := range map[int]int{
		300: 480, 301: 480, 302: 480, 305: 480, 380: 480, 401: 403, 407: 403, 494: 403,
		405: 500, 420: 500, 421: 500, 422: 500, 423: 500, 489: 500,
		403: 403, 404: 404, 480: 480, 486: 486, 488: 488, 503: 503, 603: 603,
	} {
		for _, c := range []struct{ given, refuser string }{{"dee call pat@y", "pat@y"}, {"dee call ann", "ann"}, {"dee join fire@y", "fire@y"}} {
			s := newStage(t)
			s.play(c.given)
			s.play(fmt.Sprint(c.refuser, " fails ", got))
			require.EqualValues(t, passed, last[call.Refuse](s).Status, "%s: %d", c.given, got)
		}
	}
}
