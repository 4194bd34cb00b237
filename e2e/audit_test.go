package e2e

import (
	"encoding/csv"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func TestTheAuditTrailOutlivesANodeAndCountsNothingTwice(t *testing.T) {
	tc := start(t, 3, func(c *testbed.Config) { c.System.Aliases = []testbed.Alias{{ID: desk, Users: []string{bob}}} })
	a, b := tc.register(ann, tc.Nodes[0]).join(fire), tc.register(bob, tc.Nodes[1]).join(fire)
	tc.must(b.Activate(tc.ctx, desk))
	a.modify(radio.Emergency(), radio.Alert(), radio.ImplicitRequest())
	speech := a.speak()
	speech.reaches(b)
	want := []string{"call-started ann", "call-joined ann", "call-joined bob", "emergency-raised ann", "alert-raised ann", "talk-began ann"}
	require.Equal(t, want, tc.auditLines(tc.Nodes[2], "group=fire"))

	victim := tc.leader()
	witness := tc.Others(victim)[0]
	victim.Kill()
	a.awaitLeaving(victim)
	b.awaitLeaving(victim)
	speech.stopAndRelease()
	b.modify(radio.CancelEmergency())
	a.hangUp()
	b.hangUp()
	_, err := tc.register(rookie, witness).CallUser(tc.ctx, ann)
	tc.refusal(err, 403)
	want = append(want, "talk-ended ann", "emergency-cancelled bob", "call-left ann", "call-left bob", "call-ended")
	require.Equal(t, want, tc.auditLines(witness, "group=fire"))
	assert.Equal(t, []string{"provisioned", "alias-taken bob", "refused rookie"},
		tc.auditLines(witness, "kind=provisioned,alias-taken,refused"))
	assert.Equal(t, []string{"call-joined bob", "alias-taken bob", "emergency-cancelled bob", "call-left bob"},
		tc.auditLines(witness, "user=bob&from=1h"))
	assert.Empty(t, tc.auditLines(witness, "to=1h"))

	// Once the shards have let go of the events, a node that was away gets them from the others' files.
	whole := tc.auditLines(witness, "")
	for _, n := range tc.Others(victim) {
		tc.eventually(func() error {
			if has := tc.auditLines(n, "local=true"); len(has) != len(whole) {
				return fmt.Errorf("%s has %v", n.Name, has)
			}
			return nil
		})
	}
	tc.restart(victim)
	assert.Equal(t, whole, tc.auditLines(victim, ""))
	rows, err := csv.NewReader(strings.NewReader(tc.operate(victim, "audit", "--user", "rookie", "--format", "csv"))).ReadAll()
	tc.must(err)
	require.Len(t, rows, 2)
	assert.Equal(t, "403 107 user not authorised to make private calls", rows[1][8])
	for _, query := range []string{"from=yesterday", "kind=gossip", "format=xml", "usr=bob"} {
		_, err = victim.Get(tc.ctx, "/v1/audit?"+query, tc.Token)
		assert.ErrorContains(t, err, "400")
	}
}

func (tc *testCluster) awaitSettled() {
	for _, n := range tc.Nodes {
		tc.eventually(func() error {
			status, err := n.Cluster(tc.ctx)
			if err != nil || !status.Settled {
				return errors.Join(err, fmt.Errorf("%s sees %+v", n.Name, status))
			}
			return nil
		})
	}
}

func TestAClusterIsSettledOnlyOnceANewDiskHasTheAuditTrail(t *testing.T) {
	tc := start(t, 3)
	tc.register(ann, tc.Nodes[0]).join(fire).hangUp()
	whole := tc.auditLines(tc.Nodes[0], "group=fire")
	require.NotEmpty(t, whole)
	for _, n := range tc.Nodes {
		n.Kill()
		tc.must(os.RemoveAll(n.Dir()))
		tc.restart(n)
		tc.awaitSettled()
		require.Equal(t, whole, tc.auditLines(n, "group=fire&local=true"))
	}
}

func TestAnOperatorCancelsEmergenciesAndEndsCalls(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	a := tc.register(ann, n).join(fire, radio.Emergency(), radio.Alert())
	assert.Zero(t, tc.emergencies(n)[0].Reached)
	b := tc.register(bob, n).join(fire)
	c, d := tc.register(cat, n), tc.register(dan, n, autoAnswer)
	caller, callee := c.leg(c.CallUser(tc.ctx, dan, radio.Emergency())), d.awaitInvite()
	tc.eventually(func() error {
		if all := tc.emergencies(n); len(all) != 2 || all[0].Reached+all[1].Reached != 2 {
			return fmt.Errorf("the emergencies are %+v", all)
		}
		return nil
	})
	private := "/v1/sessions/" + url.PathEscape(tc.emergencies(n)[1].Session)

	for _, path := range []string{"/v1/groups/fire/emergency", private + "/emergency", "/v1/groups/fire/alerts"} {
		tc.answer(n, 400, "DELETE "+path+"?dry_run=true", "")
		tc.answer(n, 200, "DELETE "+path, "")
		tc.answer(n, 404, "DELETE "+path, "")
	}
	for _, l := range []leg{a, b, caller, callee} {
		l.awaitLevel(model.Normal)
	}
	b.awaitMessage(func(i *model.Info) bool { return i.Alert == model.False && i.OriginatedBy == ann })
	assert.Empty(t, tc.emergencies(n))

	tc.answer(n, 200, "DELETE "+private, "")
	tc.answer(n, 404, "DELETE "+private, "")
	assert.Equal(t, "administrator-action", caller.awaitSIP("BYE", 0).Info().ReleaseReason)
	require.ErrorIs(t, callee.awaitEnd(), radio.ErrReleased)
	assert.ElementsMatch(t, []string{"emergency-cancelled root", "emergency-cancelled root", "alert-cancelled root", "call-ended root"},
		tc.auditLines(n, "kind=emergency-cancelled,alert-cancelled,call-ended"))
}
