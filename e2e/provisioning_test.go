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

func withPassword(password string) trait { return func(c *radio.Config) { c.Password = password } }

func TestApplyShowsItsDifferenceAndDeletesOnlyWithPrune(t *testing.T) {
	w := start(t, 3)
	n := w.Nodes[0]
	before := w.operate(n, "export")
	assert.NotContains(t, before, testbed.Password(ann))
	original := w.file("before.yaml", before)
	assert.Contains(t, w.operate(w.Nodes[1], "apply", original, "--prune"), "No difference")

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
	file := w.file("change.yaml", change+"  - {id: sip:faulty@holdfast.test, users: sip:nobody@holdfast.test}\n")
	yard := filepath.Join(filepath.Dir(file), "yard.geojson")
	w.must(os.WriteFile(yard, []byte(jsonOf(testbed.Square(&model.Position{Latitude: 50, Longitude: 8}, 0.1))), 0o600))
	assert.ErrorContains(t, n.Operate(w.ctx, "apply", file), "change.yaml:11: users: sip:nobody@holdfast.test is not among the users")
	assert.Contains(t, w.answer(n, 422, "POST /v1/apply", strings.Replace(change, "yard.geojson", yard, 1)), "no such file came with the request", "a node reads none of its own files")
	w.must(os.WriteFile(file, []byte(change), 0o600))
	w.answer(n, 400, "POST /v1/apply?dryrun=true", "domain: holdfast.test\nroles: {x: }")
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
	assert.Equal(t, difference+"Dry run, so nothing has changed. It would be 4 added, 2 changed, 0 deleted.\n", w.operate(n, "apply", file, "--dry-run"))
	require.Equal(t, before, w.operate(n, "export"))
	assert.Equal(t, difference+"Done: 4 added, 2 changed, 0 deleted.\n", w.operate(n, "apply", file))
	assert.Contains(t, w.operate(n, "apply", file), "No difference")
	night := w.register(testbed.ID("eve"), w.Nodes[2], withPassword("sesame")).join(testbed.ID("night"))
	w.refusal(w.switchOn(w.Radio(bob, w.Nodes[1])).Register(w.ctx), 403)
	assert.Len(t, w.trail(n, "kind=provisioned&user=eve"), 2, "the user, and its joining the group")
	assert.Equal(t, []string{"provisioned root"}, w.trail(n, "kind=provisioned&group=night"))
	assert.Contains(t, w.operate(n, "apply", w.file("after.yaml", w.operate(n, "export")), "--prune"), "No difference")

	assert.Contains(t, w.operate(n, "apply", original, "--prune"), "Done: 0 added, 2 changed, 4 deleted.")
	require.ErrorIs(t, night.awaitEnd(), radio.ErrReleased)
	assert.Equal(t, before, w.operate(w.Nodes[2], "export"))
	w.register(bob, w.Nodes[1])
}

func TestChangesAtDifferentNodesLoseNothing(t *testing.T) {
	w := start(t, 3)
	const each = 8
	w.answer(w.Nodes[0], 200, "PUT /v1/groups/night", "{}")
	var changing sync.WaitGroup
	for _, n := range w.Nodes {
		changing.Go(func() {
			for i := range each {
				file := w.file("one.csv", fmt.Sprintf("id,password,groups\nsip:%s-%d@holdfast.test,x,sip:night@holdfast.test\n", n.Name, i))
				assert.NoError(t, n.Operate(w.ctx, "import", "users", file))
			}
		})
	}
	changing.Wait()
	var night struct{ Members []string }
	w.must(json.Unmarshal([]byte(w.answer(w.Nodes[1], 200, "GET /v1/groups/night", "")), &night))
	assert.Len(t, night.Members, 3*each)

	var paged []string
	for after := ""; after != "" || paged == nil; {
		var page struct {
			Users []struct{ ID string }
			Next  string
		}
		w.must(json.Unmarshal([]byte(w.answer(w.Nodes[2], 200, "GET /v1/users?search=SIP:N&limit=5&after="+after, "")), &page))
		for _, u := range page.Users {
			paged = append(paged, u.ID)
		}
		after = page.Next
	}
	assert.Equal(t, night.Members, paged)
}

func TestALargeImportIsOneChange(t *testing.T) {
	w := start(t, 3)
	n := w.Nodes[0]
	sheet := []byte("id;name;password;role;groups\r\n")
	for i := range 12_000 {
		sheet = fmt.Appendf(sheet, "sip:u%d@holdfast.test;\"Nr. %d; Zoë\";pw%d;member;%s\r\n", i, i, i, harbour)
	}
	assert.ErrorContains(t, n.Operate(w.ctx, "import", "users", w.file("staff.csv", string(sheet)+"sip:last@holdfast.test;;;membr\r\n")),
		`staff.csv:12002: role: "membr" is not among the roles; did you mean member?`)
	w.answer(n, 404, "GET /v1/users/u0", "")

	out := w.operate(n, "import", "users", w.file("staff.csv", string(sheet)))
	assert.NoError(t, mentions(out, "read 10000 of 12000 rows", "committing 12001 changes", "Done: 12000 added, 1 changed, 0 deleted."))
	w.register(testbed.ID("u11999"), w.Nodes[2], withPassword("pw11999"), pcmu).join(harbour)
	assert.Len(t, w.trail(n, "kind=provisioned"), 1+12+1, "the first filling, the users by thousands, and the group")
	assert.Len(t, w.trail(n, "kind=provisioned&user=u7"), 2)
}

func TestRemovingAMemberEndsOnlyThatLeg(t *testing.T) {
	w := start(t, 3)
	legs := w.gather()
	a, b, c := legs[0], legs[1], legs[2]
	d := w.register(dan, w.Nodes[1]).preestablish()
	d.refer(model.Chat, fire)
	a.request(floormsg.Granted)
	w.answer(w.Nodes[2], 200, "DELETE /v1/groups/fire/members/ann", "")
	require.ErrorIs(t, a.awaitEnd(), radio.ErrReleased)
	b.await("a free floor", func(s radio.State) bool { return s.Floor == radio.FloorIdle })
	_, err := a.Join(w.ctx, fire)
	w.refusal(err, 403)

	w.answer(w.Nodes[0], 200, "DELETE /v1/groups/fire/members/dan", "")
	d.awaitIdle()
	w.awaitSession(w.Nodes[0], func(s testbed.Session) bool { return sameSet(s.Participants, bob, cat) })
	b.request(floormsg.Granted)
	b.speak().reaches(c)

	w.answer(w.Nodes[1], 200, "PUT /v1/groups/fire/members/dan", "")
	d.refer(model.Chat, fire) // The session itself has stood.
}

func TestDisablingAUserCutsItsRadiosOff(t *testing.T) {
	w := start(t, 3, func(c *testbed.Config) { c.System.Aliases = []testbed.Alias{{ID: desk, Users: []string{ann}}} })
	stolen, b := w.register(ann, w.Nodes[0], overTCP), w.register(bob, w.Nodes[1], autoAnswer)
	w.must(stolen.Activate(w.ctx, desk))
	watch, err := stolen.WatchAffiliations(w.ctx)
	w.must(err)
	inGroup, private := stolen.join(fire), stolen.leg(stolen.CallUser(w.ctx, bob))
	called, bystander := b.invited(), w.register(cat, w.Nodes[2]).join(fire)
	session := w.register(ann, w.Nodes[2], pcmu).preestablish()
	session.refer(model.Chat, harbour)

	assert.Contains(t, w.operate(w.Nodes[1], "disable", "ann"), "disabled: false -> true")
	for _, l := range []leg{inGroup, private, called, session} {
		require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	}
	_, err = watch.Notifications.Await(w.ctx, func(radio.Message) bool { return false })
	require.ErrorIs(t, err, radio.ErrTerminated)
	w.awaitSession(w.Nodes[0], func(s testbed.Session) bool { return sameSet(s.Participants, cat) })
	assert.NoError(t, bystander.Err())
	assert.NoError(t, mentions(w.answer(w.Nodes[2], 200, "GET /v1/users/ann", ""), `"devices":[]`, `"aliases":[]`, `"has_password":true`))
	w.refusal(stolen.Register(w.ctx), 403)
	_, err = stolen.Join(w.ctx, fire)
	w.refusal(err, 403)
	_, err = b.CallUser(w.ctx, ann)
	require.NotZero(t, radio.StatusOf(err), "%v", err)

	w.operate(w.Nodes[0], "enable", "ann")
	w.register(ann, w.Nodes[0]).join(fire)
}

func TestADeletedUserLeavesNothingBehind(t *testing.T) {
	w := start(t, 1)
	n := w.Nodes[0]
	l := w.register(ann, n).join(fire)
	w.answer(n, 200, "PATCH /v1/users/bob", jsonOf(map[string]any{"may_call": []string{ann}}))
	assert.Contains(t, w.answer(n, 422, "DELETE /v1/users/ann", ""), "is still in the may_call of "+bob)
	w.answer(n, 200, "PATCH /v1/users/bob", `{"may_call": null}`)
	w.answer(n, 200, "DELETE /v1/users/ann", "")
	require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	assert.NotContains(t, w.operate(n, "export"), ann)
	w.answer(n, 200, "PUT /v1/users/ann", "{}")
	w.answer(n, 200, "PUT /v1/groups/fire/members/ann", "")
	assert.NoError(t, mentions(w.answer(n, 200, "GET /v1/users/ann", ""), `"devices":[]`, `"affiliations":[]`, `"has_password":false`))
	w.register(bob, n) // A PATCH keeps the password.
}

func TestADeletedGroupTakesItsCallAndEmergencyWithIt(t *testing.T) {
	w := start(t, 3)
	legs := w.gather()
	legs[0].modify(radio.Emergency(), radio.Alert())
	w.answer(w.Nodes[1], 200, "DELETE /v1/groups/fire", "")
	for _, l := range legs {
		require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	}
	w.awaitNoSessions(w.Nodes[0])
	assert.Empty(t, w.emergencies(w.Nodes[2]))
	w.answer(w.Nodes[0], 404, "GET /v1/groups/fire", "")

	w.answer(w.Nodes[2], 200, "PUT /v1/groups/fire", jsonOf(map[string]any{"members": []string{ann}}))
	assert.Equal(t, model.Normal, legs[0].join(fire).State().Level)
	assert.Empty(t, w.group(w.Nodes[0], fire).Alerts)
}

func TestAChangeMadeWhileTheCallsNodeDiesIsEnforcedByTheNext(t *testing.T) {
	w := start(t, 3)
	w.gather()
	victim := w.leader()
	witness := w.Others(victim)[0]
	victim.Kill()
	w.eventually(func() error { return witness.Operate(w.ctx, "disable", "bob") })
	w.awaitSession(witness, func(s testbed.Session) bool { return sameSet(s.Participants, ann, cat) })
}

func TestTwoUsersCanSwapTheirRadios(t *testing.T) {
	w := start(t, 1)
	for _, identities := range [][2]string{{"sip:1@holdfast.test", "sip:2@holdfast.test"}, {"sip:2@holdfast.test", "sip:1@holdfast.test"}} {
		w.answer(w.Nodes[0], 200, "POST /v1/import/users", fmt.Sprintf("id,public_identity,password\n%s,%s,x\n%s,%s,x\n", ann, identities[0], bob, identities[1]))
		for i, user := range []string{ann, bob} {
			w.register(user, w.Nodes[0], withPassword("x"), func(c *radio.Config) { c.PublicIdentity = identities[i] })
		}
	}
}

func TestAMemberWhoIsMadeListenOnlyLosesTheFloor(t *testing.T) {
	w := start(t, 1)
	legs := w.gather()
	legs[0].request(floormsg.Granted)
	w.answer(w.Nodes[0], 200, "PATCH /v1/groups/fire", jsonOf(map[string]any{"listen_only": []string{ann}}))
	legs[0].await("losing the floor", func(s radio.State) bool { return s.Floor != radio.FloorGranted })
	w.must(legs[0].ReleaseFloor(w.ctx))
	legs[0].request(floormsg.Deny)
}
