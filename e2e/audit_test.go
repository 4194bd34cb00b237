package e2e

import (
	"encoding/csv"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func TestTheAuditTrailOutlivesANodeAndCountsNothingTwice(t *testing.T) {
	w := start(t, 3, func(c *testbed.Config) { c.System.Aliases = []testbed.Alias{{ID: desk, Users: []string{bob}}} })
	a, b := w.register(ann, w.Nodes[0]).join(fire), w.register(bob, w.Nodes[1]).join(fire)
	w.must(b.Activate(w.ctx, desk))
	a.modify(radio.Emergency(), radio.Alert(), radio.ImplicitRequest())
	speech := a.speak()
	speech.reaches(b)
	want := []string{"call-started ann", "call-joined ann", "call-joined bob", "emergency-raised ann", "alert-raised ann", "talk-began ann"}
	require.Equal(t, want, w.trail(w.Nodes[2], "group=fire"))

	victim := w.leader()
	witness := w.Others(victim)[0]
	victim.Kill()
	a.awaitLeaving(victim)
	b.awaitLeaving(victim)
	speech.yield()
	b.modify(radio.CancelEmergency())
	a.hangUp()
	b.hangUp()
	_, err := w.register(rookie, witness).CallUser(w.ctx, ann)
	w.refusal(err, 403)
	want = append(want, "talk-ended ann", "emergency-cancelled bob", "call-left ann", "call-left bob", "call-ended")
	require.Equal(t, want, w.trail(witness, "group=fire"))
	assert.Equal(t, []string{"provisioned", "alias-taken bob", "refused rookie"}, w.trail(witness, "kind=provisioned,alias-taken,refused"))
	assert.Equal(t, []string{"call-joined bob", "alias-taken bob", "emergency-cancelled bob", "call-left bob"}, w.trail(witness, "user=bob&from=1h"))
	assert.Empty(t, w.trail(witness, "to=1h"))

	// Once the shards have let go of the events, a node that was away gets them from the others' files.
	whole := w.trail(witness, "")
	for _, n := range w.Others(victim) {
		w.eventually(func() error {
			if has := w.trail(n, "local=true"); len(has) != len(whole) {
				return fmt.Errorf("%s has %v", n.Name, has)
			}
			return nil
		})
	}
	w.restart(victim)
	assert.Equal(t, whole, w.trail(victim, ""))
	rows, err := csv.NewReader(strings.NewReader(w.operate(victim, "audit", "--user", "rookie", "--format", "csv"))).ReadAll()
	w.must(err)
	require.Len(t, rows, 2)
	assert.Equal(t, "403 107 user not authorised to make private calls", rows[1][8])
	for _, query := range []string{"from=yesterday", "kind=gossip", "format=xml", "usr=bob"} {
		_, err = victim.Get(w.ctx, "/v1/audit?"+query, w.Token)
		assert.ErrorContains(t, err, "400")
	}
}

func TestAnOperatorCancelsEmergenciesAndEndsCalls(t *testing.T) {
	w := start(t, 1)
	n := w.Nodes[0]
	a := w.register(ann, n).join(fire, radio.Emergency(), radio.Alert())
	assert.Zero(t, w.emergencies(n)[0].Reached)
	b := w.register(bob, n).join(fire)
	c, d := w.register(cat, n), w.register(dan, n, autoAnswer)
	caller, callee := c.leg(c.CallUser(w.ctx, dan, radio.Emergency())), d.invited()
	w.eventually(func() error {
		if all := w.emergencies(n); len(all) != 2 || all[0].Reached+all[1].Reached != 2 {
			return fmt.Errorf("the emergencies are %+v", all)
		}
		return nil
	})
	private := "/v1/sessions/" + url.PathEscape(w.emergencies(n)[1].Session)

	for _, path := range []string{"/v1/groups/fire/emergency", private + "/emergency", "/v1/groups/fire/alerts"} {
		w.answer(n, 400, "DELETE "+path+"?dry_run=true", "")
		w.answer(n, 200, "DELETE "+path, "")
		w.answer(n, 404, "DELETE "+path, "")
	}
	for _, l := range []leg{a, b, caller, callee} {
		l.awaitLevel(model.Normal)
	}
	b.paged(func(i *model.Info) bool { return i.Alert == model.False && i.OriginatedBy == ann })
	assert.Empty(t, w.emergencies(n))

	w.answer(n, 200, "DELETE "+private, "")
	w.answer(n, 404, "DELETE "+private, "")
	assert.Equal(t, "administrator-action", caller.awaitSIP("BYE", 0).Info().ReleaseReason)
	require.ErrorIs(t, callee.awaitEnd(), radio.ErrReleased)
	assert.ElementsMatch(t, []string{"emergency-cancelled root", "emergency-cancelled root", "alert-cancelled root", "call-ended root"},
		w.trail(n, "kind=emergency-cancelled,alert-cancelled,call-ended"))
}
