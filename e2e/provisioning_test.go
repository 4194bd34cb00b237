package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func withPassword(password string) radioOption {
	return func(c *radio.Config) { c.Password = password }
}

func TestApplyShowsItsDifferenceAndDeletesOnlyWithPrune(t *testing.T) {
	tc := start(t, 3)
	n := tc.Nodes[0]
	before := tc.operate(n, "export")
	assert.NotContains(t, before, testbed.Password(ann))
	original := tc.file("before.yaml", before)
	assert.Contains(t, tc.operate(tc.Nodes[1], "apply", original, "--prune"), "No difference")

	change := `domain: holdfast.test
settings: {ring_timeout: 20s}
roles: {guest: {allow: [private-call]}}
users:
  - {id: "sip:eve@holdfast.test", password: sesame, role: guest}
  - {id: "sip:bob@holdfast.test", password: changed, role: guest}
groups:
  - {id: "sip:night@holdfast.test", members: ["sip:eve@holdfast.test", "sip:ann@holdfast.test"]}
aliases:
  - {id: "sip:desk@holdfast.test", areas: [{name: yard, file: yard.geojson}]}
`
	file := tc.file("change.yaml", change+"  - {id: sip:faulty@holdfast.test, users: sip:nobody@holdfast.test}\n")
	yard := filepath.Join(filepath.Dir(file), "yard.geojson")
	tc.must(os.WriteFile(yard, []byte(jsonOf(testbed.Square(&model.Position{Latitude: 50, Longitude: 8}, 0.1))), 0o600))
	assert.ErrorContains(t, n.Operate(tc.ctx, "apply", file), "change.yaml:11: users: sip:nobody@holdfast.test is not among the users")
	assert.Contains(t, tc.answer(n, 422, "POST /v1/apply", strings.Replace(change, "yard.geojson", yard, 1)),
		"no such file came with the request", "a node reads none of its own files")
	tc.must(os.WriteFile(file, []byte(change), 0o600))
	tc.answer(n, 400, "POST /v1/apply?dryrun=true", "domain: holdfast.test\nroles: {x: }")
	difference := `~ system holdfast.test
    settings.ring_timeout: 1m -> 20s
+ role guest
~ user sip:bob@holdfast.test
    role: member -> guest
    password: changed
+ user sip:eve@holdfast.test
+ group sip:night@holdfast.test
+ alias sip:desk@holdfast.test
`
	assert.Equal(t, difference+"Dry run, so nothing has changed. It would be 4 added, 2 changed, 0 deleted.\n",
		tc.operate(n, "apply", file, "--dry-run"))
	require.Equal(t, before, tc.operate(n, "export"))
	assert.Equal(t, difference+"Done: 4 added, 2 changed, 0 deleted.\n", tc.operate(n, "apply", file))
	assert.Contains(t, tc.operate(n, "apply", file), "No difference")
	night := tc.register(testbed.ID("eve"), tc.Nodes[2], withPassword("sesame")).join(testbed.ID("night"))
	tc.refusal(tc.newDevice(tc.Radio(bob, tc.Nodes[1])).Register(tc.ctx), 403)
	assert.Len(t, tc.auditLines(n, "kind=provisioned&user=eve"), 2, "the user, and its joining the group")
	assert.Equal(t, []string{"provisioned root"}, tc.auditLines(n, "kind=provisioned&group=night"))
	assert.Contains(t, tc.operate(n, "apply", tc.file("after.yaml", tc.operate(n, "export")), "--prune"), "No difference")

	assert.Contains(t, tc.operate(n, "apply", original, "--prune"), "Done: 0 added, 2 changed, 4 deleted.")
	require.ErrorIs(t, night.awaitEnd(), radio.ErrReleased)
	assert.Equal(t, before, tc.operate(tc.Nodes[2], "export"))
	tc.register(bob, tc.Nodes[1])
}

func TestChangesAtDifferentNodesLoseNothing(t *testing.T) {
	tc := start(t, 3)
	const each = 8
	tc.answer(tc.Nodes[0], 200, "PUT /v1/groups/night", "{}")
	var changing sync.WaitGroup
	for _, n := range tc.Nodes {
		changing.Go(func() {
			for i := range each {
				file := tc.file("one.csv", fmt.Sprintf("id,password,groups\nsip:%s-%d@holdfast.test,x,sip:night@holdfast.test\n", n.Name, i))
				assert.NoError(t, n.Operate(tc.ctx, "import", "users", file))
			}
		})
	}
	changing.Wait()
	var night struct{ Members []string }
	tc.must(json.Unmarshal([]byte(tc.answer(tc.Nodes[1], 200, "GET /v1/groups/night", "")), &night))
	assert.Len(t, night.Members, 3*each)

	var paged []string
	for after := ""; after != "" || paged == nil; {
		var page struct {
			Users []struct{ ID string }
			Next  string
		}
		tc.must(json.Unmarshal([]byte(tc.answer(tc.Nodes[2], 200, "GET /v1/users?search=SIP:N&limit=5&after="+after, "")), &page))
		for _, u := range page.Users {
			paged = append(paged, u.ID)
		}
		after = page.Next
	}
	assert.Equal(t, night.Members, paged)
}

func TestALargeImportIsOneChange(t *testing.T) {
	tc := start(t, 3)
	n := tc.Nodes[0]
	sheet := []byte("id;name;password;role;groups\r\n")
	for i := range 12_000 {
		sheet = fmt.Appendf(sheet, "sip:u%d@holdfast.test;\"Nr. %d; Zoë\";pw%d;member;%s\r\n", i, i, i, harbour)
	}
	assert.ErrorContains(t, n.Operate(tc.ctx, "import", "users", tc.file("staff.csv", string(sheet)+"sip:last@holdfast.test;;;membr\r\n")),
		`staff.csv:12002: role: "membr" is not among the roles; did you mean member?`)
	tc.answer(n, 404, "GET /v1/users/u0", "")

	out := tc.operate(n, "import", "users", tc.file("staff.csv", string(sheet)))
	assert.NoError(t, mentions(out, "read 10000 of 12000 rows", "committing 12001 changes", "Done: 12000 added, 1 changed, 0 deleted."))
	tc.register(testbed.ID("u11999"), tc.Nodes[2], withPassword("pw11999"), pcmu).join(harbour)
	assert.Len(t, tc.auditLines(n, "kind=provisioned"), 1+12+1, "the first filling, the users by thousands, and the group")
	assert.Len(t, tc.auditLines(n, "kind=provisioned&user=u7"), 2)
}

func TestRemovingAMemberEndsOnlyThatLeg(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	a, b, c := legs[0], legs[1], legs[2]
	d := tc.register(dan, tc.Nodes[1]).preestablish()
	d.refer(model.Chat, fire)
	a.request(floormsg.Granted)
	tc.answer(tc.Nodes[2], 200, "DELETE /v1/groups/fire/members/ann", "")
	require.ErrorIs(t, a.awaitEnd(), radio.ErrReleased)
	b.await("a free floor", func(s radio.State) bool { return s.Floor == radio.FloorIdle })
	_, err := a.Join(tc.ctx, fire)
	tc.refusal(err, 403)

	tc.answer(tc.Nodes[0], 200, "DELETE /v1/groups/fire/members/dan", "")
	d.awaitIdle()
	tc.awaitSession(tc.Nodes[0], func(s testbed.Session) bool { return sameSet(s.Participants, bob, cat) })
	b.request(floormsg.Granted)
	b.speak().reaches(c)

	tc.answer(tc.Nodes[1], 200, "PUT /v1/groups/fire/members/dan", "")
	d.refer(model.Chat, fire) // The session itself has stood.
}

func TestDisablingAUserCutsItsRadiosOff(t *testing.T) {
	tc := start(t, 3, func(c *testbed.Config) { c.System.Aliases = []testbed.Alias{{ID: desk, Users: []string{ann}}} })
	stolen, b := tc.register(ann, tc.Nodes[0], overTCP), tc.register(bob, tc.Nodes[1], autoAnswer)
	tc.must(stolen.Activate(tc.ctx, desk))
	watch, err := stolen.WatchAffiliations(tc.ctx)
	tc.must(err)
	inGroup, private := stolen.join(fire), stolen.leg(stolen.CallUser(tc.ctx, bob))
	called, bystander := b.awaitInvite(), tc.register(cat, tc.Nodes[2]).join(fire)
	session := tc.register(ann, tc.Nodes[2], pcmu).preestablish()
	session.refer(model.Chat, harbour)

	assert.Contains(t, tc.operate(tc.Nodes[1], "disable", "ann"), "disabled: false -> true")
	for _, l := range []leg{inGroup, private, called, session} {
		require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	}
	_, err = watch.Notifications.Await(tc.ctx, func(radio.Message) bool { return false })
	require.ErrorIs(t, err, radio.ErrTerminated)
	tc.awaitSession(tc.Nodes[0], func(s testbed.Session) bool { return sameSet(s.Participants, cat) })
	assert.NoError(t, bystander.Err())
	assert.NoError(t, mentions(tc.answer(tc.Nodes[2], 200, "GET /v1/users/ann", ""), `"devices":[]`, `"aliases":[]`, `"has_password":true`))
	tc.refusal(stolen.Register(tc.ctx), 403)
	_, err = stolen.Join(tc.ctx, fire)
	tc.refusal(err, 403)
	_, err = b.CallUser(tc.ctx, ann)
	require.NotZero(t, radio.StatusOf(err), "%v", err)

	tc.operate(tc.Nodes[0], "enable", "ann")
	tc.register(ann, tc.Nodes[0]).join(fire)
}

func TestADeletedUserLeavesNothingBehind(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	l := tc.register(ann, n).join(fire)
	tc.answer(n, 200, "PATCH /v1/users/bob", jsonOf(map[string]any{"may_call": []string{ann}}))
	assert.Contains(t, tc.answer(n, 422, "DELETE /v1/users/ann", ""), "is still in the may_call of "+bob)
	tc.answer(n, 200, "PATCH /v1/users/bob", `{"may_call": null}`)
	tc.answer(n, 200, "DELETE /v1/users/ann", "")
	require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	assert.NotContains(t, tc.operate(n, "export"), ann)
	tc.answer(n, 200, "PUT /v1/users/ann", "{}")
	tc.answer(n, 200, "PUT /v1/groups/fire/members/ann", "")
	assert.NoError(t, mentions(tc.answer(n, 200, "GET /v1/users/ann", ""), `"devices":[]`, `"affiliations":[]`, `"has_password":false`))
	tc.register(bob, n) // A PATCH keeps the password.
}

func TestADeletedGroupTakesItsCallAndEmergencyWithIt(t *testing.T) {
	tc := start(t, 3)
	legs := tc.joinAtEachNode()
	legs[0].modify(radio.Emergency(), radio.Alert())
	tc.answer(tc.Nodes[1], 200, "DELETE /v1/groups/fire", "")
	for _, l := range legs {
		require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	}
	tc.awaitNoSessions(tc.Nodes[0])
	assert.Empty(t, tc.emergencies(tc.Nodes[2]))
	tc.answer(tc.Nodes[0], 404, "GET /v1/groups/fire", "")

	tc.answer(tc.Nodes[2], 200, "PUT /v1/groups/fire", jsonOf(map[string]any{"members": []string{ann}}))
	assert.Equal(t, model.Normal, legs[0].join(fire).State().Level)
	assert.Empty(t, tc.group(tc.Nodes[0], fire).Alerts)
}

func TestAChangeMadeWhileTheCallsNodeDiesIsEnforcedByTheNext(t *testing.T) {
	tc := start(t, 3)
	tc.joinAtEachNode()
	victim := tc.leader()
	witness := tc.Others(victim)[0]
	victim.Kill()
	tc.eventually(func() error { return witness.Operate(tc.ctx, "disable", "bob") })
	tc.awaitSession(witness, func(s testbed.Session) bool { return sameSet(s.Participants, ann, cat) })
}

func TestTwoUsersCanSwapTheirRadios(t *testing.T) {
	tc := start(t, 1)
	for _, identities := range [][2]string{{"sip:1@holdfast.test", "sip:2@holdfast.test"}, {"sip:2@holdfast.test", "sip:1@holdfast.test"}} {
		tc.answer(tc.Nodes[0], 200, "POST /v1/import/users",
			fmt.Sprintf("id,public_identity,password\n%s,%s,x\n%s,%s,x\n", ann, identities[0], bob, identities[1]))
		for i, user := range []string{ann, bob} {
			tc.register(user, tc.Nodes[0], withPassword("x"), func(c *radio.Config) { c.PublicIdentity = identities[i] })
		}
	}
}

func TestAMemberWhoIsMadeListenOnlyLosesTheFloor(t *testing.T) {
	tc := start(t, 1)
	legs := tc.joinAtEachNode()
	legs[0].request(floormsg.Granted)
	tc.answer(tc.Nodes[0], 200, "PATCH /v1/groups/fire", jsonOf(map[string]any{"listen_only": []string{ann}}))
	legs[0].await("losing the floor", func(s radio.State) bool { return s.Floor != radio.FloorGranted })
	tc.must(legs[0].ReleaseFloor(tc.ctx))
	legs[0].request(floormsg.Deny)
}
