package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/operator/audit"
	"holdfast/internal/testbed"
)

// Ann, Bob and the dispatcher are of the agency fire. All that the agency rail has is named secret-something.
var (
	railDriver, railGuard = testbed.ID("secret-driver"), testbed.ID("secret-guard")
	railLine, railYard    = testbed.ID("secret-line"), testbed.ID("secret-yard")
	signallerOfRail       = testbed.ID("secret-signaller")
	patchOfRail           = testbed.ID("secret-patch")
)

const driversNumber = "+15550199"

// startAgencies returns a cluster in which fire and rail share nothing. Cat and Dan belong to the whole system.
func startAgencies(t *testing.T, nodes int) *testCluster {
	tc := startAtVersion2(t, nodes, withRemoteControl, withSettings(map[string]any{"record": "all"}), func(c *testbed.Config) {
		c.System.Users = append(c.System.Users, testbed.Users("secret-driver", "secret-guard")...)
		c.System.Groups = append(c.System.Groups,
			testbed.Group{ID: railLine, Members: []string{railDriver, railGuard}, Codec: "PCMU"},
			testbed.Group{ID: railYard, Members: []string{railGuard}})
		c.System.Aliases = []testbed.Alias{{
			ID: signallerOfRail, Users: []string{railGuard}, Fallback: true,
			Areas: []testbed.Area{{Name: "secret-junction", Users: []string{railGuard}, Geometry: testbed.Square(north(0), 1)}},
		}}
	})
	for _, record := range []string{"users/ann", "users/bob", "users/dispatcher", "groups/fire", "groups/harbour"} {
		tc.answer(tc.Nodes[0], 200, "PATCH /v1/"+record, `{"agency": "fire"}`)
	}
	for _, record := range []string{"users/secret-guard", "groups/secret-line", "groups/secret-yard", "aliases/secret-signaller"} {
		tc.answer(tc.Nodes[0], 200, "PATCH /v1/"+record, `{"agency": "rail"}`)
	}
	tc.answer(tc.Nodes[0], 200, "PATCH /v1/users/secret-driver", `{"agency": "rail", "phone_number": "`+driversNumber+`"}`)
	return tc
}

func (tc *testCluster) tokenOf(agency, role string) string {
	var made api.Token
	q := api.TokenRequest{Name: agency + "-" + role, Role: role, Agency: agency, Listen: true}
	tc.must(json.Unmarshal([]byte(tc.answer(tc.Nodes[0], 200, "POST /v1/tokens", jsonOf(q))), &made))
	return made.Text
}

// answerTo requires the status of another token's request, and returns the body.
func (tc *testCluster) answerTo(token string, via *testbed.Node, want int, route, body string) string {
	tc.t.Helper()
	status, _, answer := tc.fetch(tc.request(via, token, route, body))
	require.Equal(tc.t, want, status, "%s: %s", route, answer)
	return answer
}

func (tc *testCluster) allowAid(via *testbed.Node, rules string) {
	tc.answer(via, 200, "POST /v1/apply", "mutual_aid: "+rules)
}

func errorOf[T any](_ T, err error) error { return err }

func TestARadioCannotTellAnotherAgencysIDFromAnUnknownOne(t *testing.T) {
	tc := startAgencies(t, 1)
	n, ctx := tc.Nodes[0], tc.ctx
	viewer, railViewer := tc.tokenOf("fire", "viewer"), tc.tokenOf("rail", "viewer")
	d, g := tc.registerAt(railDriver, n, north(0), pcmu), tc.registerAt(railGuard, n, north(1), pcmu)
	tc.must(g.RegroupGroups(ctx, patchOfRail, "", railYard))
	d.join(railLine)
	a, phone := tc.registerAt(dispatcher, n, north(0)), tc.register(bob, n, plainPhone, pcmu)
	idle := a.leg(a.Preestablish(ctx))
	railsTrail := tc.answerTo(railViewer, n, 200, "GET /v1/audit", "")

	remotely := func(ask radio.RemoteRequest) error { return a.AskRemotely(ctx, ask) }
	for name, ask := range map[string]func(id string) error{
		"private call":    func(id string) error { return errorOf(a.CallUser(ctx, id)) },
		"emergency call":  func(id string) error { return errorOf(a.CallUser(ctx, id, radio.Emergency())) },
		"first to answer": func(id string) error { return errorOf(a.CallUser(ctx, id, radio.AlsoTo(id))) },
		"alias call":      func(id string) error { return errorOf(a.Resolve(ctx, id)) },
		"group call":      func(id string) error { return errorOf(a.Join(ctx, id)) },
		"group emergency": func(id string) error { return errorOf(a.Join(ctx, id, radio.Emergency())) },
		"alert":           func(id string) error { return a.SendMessage(ctx, id, radio.Alert()) },
		"referred call":   func(id string) error { return errorOf(idle.Refer(ctx, model.Private, id)) },
		"text":            func(id string) error { return errorOf(a.SendShortData(ctx, radio.ShortData{To: id, Text: "Hello"})) },
		"group text":      func(id string) error { return errorOf(a.SendShortData(ctx, radio.ShortData{Group: id, Text: "Hello"})) },
		"dialled":         func(id string) error { return errorOf(phone.CallUser(ctx, id)) },
		"phone's text": func(id string) error {
			return errorOf(phone.SendShortData(ctx, radio.ShortData{To: id, Text: "Hello"}))
		},
		"call-back": func(id string) error {
			return remotely(radio.RemoteRequest{Procedure: model.CallBackRequest, User: id})
		},
		"group change": func(id string) error {
			return remotely(radio.RemoteRequest{Procedure: model.GroupChange, User: bob, Group: id})
		},
		"remote response": func(id string) error {
			return a.AnswerRemote(ctx, radio.RemoteRequest{Procedure: model.GroupChange, User: id, Group: fire}, true)
		},
		"affiliation":    func(id string) error { return a.AffiliateAnother(ctx, id, fire) },
		"watching":       func(id string) error { return errorOf(a.WatchAnother(ctx, id)) },
		"ad hoc list":    func(id string) error { return errorOf(a.CallAdHoc(ctx, radio.Listing(id))) },
		"ad hoc include": func(id string) error { return errorOf(a.CallAdHoc(ctx, radio.Criteria("include:"+id))) },
		"ad hoc group":   func(id string) error { return errorOf(a.CallAdHoc(ctx, radio.Criteria("member:"+id))) },
		"patch":          func(id string) error { return a.RegroupGroups(ctx, testbed.ID("p"), "", fire, id) },
		"user regroup":   func(id string) error { return a.RegroupUsers(ctx, testbed.ID("p"), "", ann, id) },
		"template":       func(id string) error { return a.RegroupUsers(ctx, testbed.ID("p"), id, ann) },
		"removal":        func(id string) error { return a.RemoveRegroup(ctx, id) },
	} {
		answer := func(id string) string {
			err := ask(id)
			require.Error(t, err, "%s to %s", name, id)
			return strings.ReplaceAll(err.Error(), id, "ID")
		}
		unknown := answer(testbed.ID("nobody"))
		for _, id := range []string{railDriver, railLine, signallerOfRail, patchOfRail} {
			assert.Equal(t, unknown, answer(id), "%s to %s", name, id)
		}
	}
	assert.Equal(t, errorOf(a.CallUser(ctx, "tel:+15550100")).Error(), errorOf(a.CallUser(ctx, "tel:"+driversNumber)).Error())
	assert.ErrorContains(t, errorOf(a.CallAdHoc(ctx, radio.Criteria("area:secret-junction"))), "there is no area named")
	assert.ErrorContains(t, errorOf(a.CallAdHoc(ctx, radio.Criteria("within:5000"))), "nobody matches")

	var trail struct{ Events []audit.Entry }
	tc.must(json.Unmarshal([]byte(tc.answerTo(viewer, n, 200, "GET /v1/audit?kind=refused,emergency-refused", "")), &trail))
	causes := map[string][]string{}
	for _, e := range trail.Events {
		causes[e.Target] = append(causes[e.Target], strings.ReplaceAll(fmt.Sprint(e.Kind, e.Group, e.Agencies, e.Detail), e.Target, "ID"))
	}
	require.NotEmpty(t, causes[railDriver])
	for _, id := range []string{railDriver, railLine, signallerOfRail, patchOfRail} {
		assert.Equal(t, causes[testbed.ID("nobody")], causes[id], "what its own help desk reads of %s", id)
	}
	assert.Equal(t, railsTrail, tc.answerTo(railViewer, n, 200, "GET /v1/audit", ""))
}

func TestMutualAidOpensJustWhatItNames(t *testing.T) {
	tc := startAgencies(t, 3)
	victim := tc.leaderOfCallsBy(railDriver)
	n, ctx := tc.Others(victim)[0], tc.ctx
	desk := tc.tokenOf("fire", "dispatcher")
	d, a, c := tc.registerAt(railDriver, n, north(0)), tc.registerAt(ann, n, north(1)), tc.registerAt(cat, n, north(2))
	calls := func(from *device, to string, options ...radio.Option) bool {
		call, err := from.CallUser(ctx, to, append(options, radio.AutomaticCommencement())...)
		if err == nil {
			tc.must(call.Hangup(ctx))
		}
		return err == nil
	}
	assert.Equal(t, []bool{false, false, true, true}, []bool{calls(d, ann), calls(a, railDriver), calls(d, cat), calls(c, ann)})

	tc.allowAid(n, "[{from: rail, to: fire, allow: emergency}]")
	assert.Equal(t, []bool{false, true, false},
		[]bool{calls(d, ann), calls(d, ann, radio.Emergency()), calls(a, railDriver, radio.Emergency())})
	assert.Contains(t, tc.answerTo(desk, n, 200, "GET /v1/audit?kind=emergency-raised", ""), railDriver, "it was a party to that call")

	inArea := d.leg(d.CallAdHoc(ctx, radio.Criteria("within:5000"), radio.Emergency()))
	tc.awaitSession(n, func(s testbed.Session) bool { return sameSet(s.Participants, railDriver, ann, cat) })
	victim.Kill()
	assert.Contains(t, tc.answerTo(desk, n, 200, "GET /v1/emergencies", ""), inArea.GroupID())
	tc.answerTo(desk, n, 403, "POST /v1/adhoc/"+inArea.GroupID()+"/members", `{"criteria": "within:90000"}`)
	tc.answerTo(desk, n, 200, "DELETE /v1/groups/"+inArea.GroupID()+"/emergency", "")
	inArea.awaitLevel(model.Normal)
	tc.answerTo(desk, n, 200, "DELETE /v1/sessions/"+tc.session(n).Identity, "")

	tc.must(d.SendMessage(ctx, railLine, radio.Alert()))
	asks := func() (statuses []int) {
		for _, q := range [][2]string{
			{"GET /v1/users/secret-driver", ""}, {"DELETE /v1/groups/secret-line/alerts", ""},
			{"POST /v1/messages", `{"from": "ann", "to": "secret-driver", "text": "Hello"}`},
			{"POST /v1/regroups", `{"id": "patch", "groups": ["fire", "secret-yard"]}`},
		} {
			status, _, _ := tc.fetch(tc.request(n, desk, q[0], q[1]))
			statuses = append(statuses, status)
		}
		return statuses
	}
	for i, aid := range []string{"see", "control", "call", "patch"} {
		tc.allowAid(n, "[{between: [fire, rail], allow: "+aid+"}]")
		assert.Equal(t, slices.Insert([]int{404, 404, 404}, i, 200), asks(), aid)
	}

	tc.allowAid(n, "[{from: fire, to: rail}]")
	reach := tc.answerTo(desk, n, 200, "POST /v1/adhoc/calls?dry_run=true", `{"from": "ann", "criteria": "within:5000"}`)
	assert.Contains(t, reach, `"unnamed":2`)
	assert.NotContains(t, reach, railDriver, "the right to call is no right to locate")
	for list, want := range map[string][]bool{
		"agency:rail": {true, false}, "secret-line": {true, false}, "rescue": {false, true}, "role:member": {true, true},
	} {
		tc.answer(n, 200, "PATCH /v1/users/ann", `{"may_call": ["`+list+`"]}`)
		assert.Equal(t, want, []bool{calls(a, railDriver), calls(a, cat)}, list)
	}
	tc.allowAid(n, "[]")
	assert.False(t, calls(a, railDriver), "a list only narrows")
	tc.must(d.RemoveRegroup(ctx, testbed.ID("patch"))) // Rail takes its own group back.
}

func TestACommonGroupIsSharedAndEachAgencyKeepsItsOwnUsers(t *testing.T) {
	tc := startAgencies(t, 1)
	n := tc.Nodes[0]
	receiver := &webhookReceiver{t: t, status: http.StatusOK}
	server := httptest.NewServer(receiver)
	t.Cleanup(server.Close)
	hook := map[string]string{"url": server.URL + "/hook", "secret": webhookKey, "agency": "fire", "kinds": "alert-raised"}
	tc.answer(n, 200, "PUT /v1/webhooks/fire", jsonOf(hook))
	tc.eventually(func() error { return mentions(tc.answer(n, 200, "GET /metrics", ""), `webhook="fire"`) })
	chief := tc.tokenOf("fire", "admin")
	assert.Contains(t, tc.answer(n, 200, "PATCH /v1/users/ann?dry_run=true", `{"agency": "rail"}`), fire+" (with rail)")
	assert.Contains(t, tc.answer(n, 200, "PUT /v1/groups/secret-line/members/ann", ""), railLine+" (with fire)")
	assert.Contains(t, tc.answer(n, 200, "POST /v1/tokens", `{"name": "slip", "agency": "fier"}`), "check its spelling")

	d := tc.register(railDriver, n, pcmu)
	tc.must(tc.register(railGuard, n).SendMessage(tc.ctx, railYard, radio.Alert()))
	tc.must(d.SendMessage(tc.ctx, railLine, radio.Alert()))
	receiver.await(tc, 1, tc.auditEvents(n, "kind=alert-raised&group=secret-line"))
	talker, listener := d.join(railLine), tc.register(ann, n, pcmu).join(railLine)
	talker.takeFloor().reaches(listener)
	shown := tc.answerTo(chief, n, 200, "GET /v1/emergencies", "")
	assert.Equal(t, []bool{true, false}, []bool{strings.Contains(shown, railLine), strings.Contains(shown, railYard)})
	tc.eventually(func() error { return mentions(tc.answerTo(chief, n, 200, "GET /v1/recordings", ""), railDriver) })
	tc.answerTo(chief, n, 404, "GET /v1/users/secret-driver", "")
	for list, id := range map[string]string{"users": railDriver, "groups": railYard, "aliases": signallerOfRail} {
		assert.Contains(t, tc.operate(n, list, "--agency", "Rail"), id)
		assert.NotContains(t, tc.operate(n, list, "--agency", "fire")+tc.operate(n, list, "--agency", "none"), id)
		assert.Contains(t, tc.answer(n, 200, "GET /v1/"+list+"?agency=rail&ids="+id, ""), `"total":1`)
		assert.Contains(t, tc.answerTo(chief, n, 200, "GET /v1/"+list+"?agency=rail&ids="+id, ""), `"total":0`)
	}
	assert.Contains(t, tc.answer(n, 200, "GET /v1/users?agency=rail&limit=1", ""), `"next":"`+railDriver+`","total":2`)
	assert.Contains(t, tc.answer(n, 200, "GET /v1/users?agency=rail&search=guard", ""), `"total":1`)
	assert.Contains(t, tc.answer(n, 400, "GET /v1/users?agency=a+b", ""), "is not an agency's name")
	assert.Equal(t, tc.answerTo(chief, n, 200, "GET /v1/users?agency=sea", ""), tc.answerTo(chief, n, 200, "GET /v1/users?agency=rail", ""))
	assert.Contains(t, tc.answerTo(chief, n, 200, "GET /v1/groups?agency=rail", ""), `"total":1`, "only the one that it shares")

	for _, c := range []struct {
		status            int
		route, body, says string
	}{
		{200, "POST /v1/import/users", "id,password,groups\n" + testbed.ID("eve") + ",a long password,fire secret-line\n", `"added":1`},
		{200, "GET /v1/users/eve", "", `"agency":"fire"`},
		{200, "DELETE /v1/users/eve", "", railLine},
		{404, "PUT /v1/groups/fire/members/secret-driver", "", "there is no user"},
		{404, "DELETE /v1/groups/secret-line/members/secret-driver", "", "there is no user"},
		{403, "PATCH /v1/groups/secret-line", `{"name": "Ours"}`, "does not belong to the agency fire"},
		{403, "PUT /v1/groups/spies", `{"members": ["ann", "cat"]}`, "is no user of the agency fire"},
		{422, "PUT /v1/groups/spies", `{"members": ["ann", "secret-driver"]}`, "is hidden from the agency fire"},
		{422, "PATCH /v1/users/ann", `{"may_call": ["secret-yard"]}`, "is hidden from the agency fire"},
		{403, "PATCH /v1/users/ann", `{"agency": "none"}`, "must belong to the agency fire"},
		{403, "PUT /v1/users/eve", `{"agency": "rail"}`, "must belong to the agency fire"},
		{422, "POST /v1/import/users", "id,agency\n" + ann + ",\n" + bob + ",rail\n", `"body:3: agency: the user must belong to the agency fire`},
		{422, "POST /v1/import/users", "id,agency\n" + ann + ",Fire\n" + bob + ",none\n", `"body:3: agency: the user must belong`},
		{422, "PUT /v1/users/secret-guard?dry_run=true", `{"password": "` + testbed.Password(railGuard) + `"}`, "in use"},
		{403, "POST /v1/apply", "mutual_aid: [{from: fire, to: rail}]", "only an admin of the whole system"},
		{403, "POST /v1/apply", "roles: {member: {allow: private-call}}", "changes only users, groups and aliases"},
		{403, "POST /v1/apply?prune=true", "domain: " + testbed.Domain, "prune"},
		{200, "POST /v1/apply", tc.answerTo(chief, n, 200, "GET /v1/export", ""), `"changed":0`},
	} {
		assert.Contains(t, tc.answerTo(chief, n, c.status, c.route, c.body), c.says)
	}

	feed := tc.subscribe(n, chief, "kind=listened", "")
	tc.allowAid(n, "[{from: fire, to: rail, allow: see}]")
	for !strings.Contains(feed.next(), "what the token may see has changed") {
		require.NoError(t, tc.ctx.Err())
	}
}

func TestTheConsoleOfAnAgencyExplainsAnothersUserInDistress(t *testing.T) {
	tc := startAgencies(t, 1)
	n := tc.Nodes[0]
	tc.answer(n, 200, "PUT /v1/groups/secret-line/members/ann", "")
	tc.must(tc.register(railDriver, n).SendMessage(tc.ctx, railLine, radio.Alert()))
	b := tc.openPage(consoleLink(n, tc.tokenOf("fire", "dispatcher"), ""))
	b.awaitText("#emergencies", "secret-driver")
	b.click("#emergencies b button")
	b.awaitText("#details", "is not of the agency fire")
}
