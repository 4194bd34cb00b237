package e2e

import (
	"encoding/xml"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

const twoAgencies = `
roles: {crew: {allow: [private-call, emergency-group-call, cancel-any-alert], floor_priority: 77}}
users:
  - {id: "sip:fay@holdfast.test", name: "Fay <&> O'Neil", password: "password of sip:fay@holdfast.test", role: crew, agency: fire,
     emergency_group: "sip:joint@holdfast.test", may_call: ["sip:fred@holdfast.test", "sip:pat@holdfast.test"]}
  - {id: "sip:fred@holdfast.test", password: x, role: crew, agency: fire}
  - {id: "sip:pat@holdfast.test", password: x, agency: police}
groups:
  - {id: "sip:engine@holdfast.test", agency: fire, type: prearranged, members: ["sip:fay@holdfast.test", "sip:fred@holdfast.test"],
     auto_affiliate: ["sip:fay@holdfast.test"], listen_only: ["sip:fred@holdfast.test"], hang_time: 90s, allow: [emergency-call]}
  - {id: "sip:ladder@holdfast.test", agency: fire, members: ["sip:fred@holdfast.test"]}
  - {id: "sip:joint@holdfast.test", agency: police, members: ["sip:fay@holdfast.test", "sip:pat@holdfast.test"]}
  - {id: "sip:covert@holdfast.test", agency: police, members: ["sip:pat@holdfast.test"]}
aliases: [{id: "sip:chief@holdfast.test", agency: fire, users: ["sip:fay@holdfast.test"]}]
`

func requireWellFormed(t *testing.T, document string) {
	t.Helper()
	for tokens := xml.NewDecoder(strings.NewReader(document)); ; {
		if _, err := tokens.Token(); err != nil {
			require.ErrorIs(t, err, io.EOF, document)
			return
		}
	}
}

func TestAUserReadsOnlyItsOwnDocuments(t *testing.T) {
	tc := start(t, 1, testbed.ServeHandsets)
	c, n, fay := tc.webClient(0), tc.Nodes[0], testbed.ID("fay")
	tc.awaitVersion2()
	tc.answer(n, 200, "POST /v1/apply", twoAgencies)
	token := c.accessToken(n, fay, allScopes...)
	engine, joint := groupFolder+testbed.ID("engine"), groupFolder+url.QueryEscape(testbed.ID("joint"))
	for path, want := range map[string][]string{
		initialPath: {"vnd.3gpp.mcptt-ue-init-config", "<cms>" + n.HandsetURL() + "</cms>", "<integrity-protection-enabled>false<",
			"<confidentiality-protection-enabled>false<"},
		"org.3gpp.mcptt.ue-config/users/" + fay + "/urn:uuid:1": {"vnd.3gpp.mcptt-ue-config", "<MCPTT-Group-ID>sip:joint@"},
		servicePath: {"vnd.3gpp.mcptt-service-config", "<confidentiality-protection>false<", "<integrity-protection>false<",
			"<emergency-resource-priority><resource-priority-namespace>mcpttp</resource-priority-namespace><resource-priority-priority>15<"},
		profilePath(fay): {"vnd.3gpp.mcptt-user-profile", "Fay &lt;&amp;&gt; O", `"DedicatedGroup" index="0"><uri-entry>sip:joint@`,
			`<ImplicitAffiliations><entry index="0"><uri-entry>sip:engine@`, "<uri-entry>sip:chief@", "<uri-entry>sip:fred@",
			"<allow-cancel-emergency-alert>true<", "<allow-imminent-peril-call>false<", "<allow-private-call-to-any-user>false<",
			"<allow-private-call-media-protection>false<"},
		engine: {"vnd.oma.poc.groups", "invite-members>true<", "hang-timer>PT90S<", "protect-media>false<", "allow-imminent-peril-call>false<",
			`<entry uri="sip:fred@holdfast.test"><mcpttgi:user-priority>77</mcpttgi:user-priority><mcpttgi:on-network-recvonly/>`},
		joint: {"vnd.oma.poc.groups", "invite-members>false<", `<entry uri="sip:fay@`},

		// These are the MCOP handset's.
		"org.3gpp.mcptt.ue-init-config/users/mcptt_UE_id/mcptt_UE_id":       {"vnd.3gpp.mcptt-ue-init-config", "<cms>sip:mcptt@holdfast.test<"},
		"/org.3gpp.mcptt.ue-config/users/mcptt_UE_id/mcptt_UE_id":           {"vnd.3gpp.mcptt-ue-config"},
		"/org.3gpp.mcptt.user-profile/users/" + fay + "/mcptt-user-profile": {"vnd.3gpp.mcptt-user-profile", "<MissionCriticalOrganization>"},
		"/" + strings.Replace(engine, "byGroupID", "byGroup", 1):            {"vnd.oma.poc.groups"},
	} {
		res := c.document(n, token, path)
		require.Equal(t, []any{200, "application/" + want[0] + "+xml"}, []any{res.status, res.header.Get("Content-Type")}, path)
		requireWellFormed(t, res.body)
		assert.NoError(t, mentions(res.body, want[1:]...))
		assert.NotContains(t, res.body, "sip:pat@", "the agency may not reach that user")
	}

	hidden, unknown := c.document(n, token, groupFolder+testbed.ID("covert")), c.document(n, token, groupFolder+testbed.ID("nothing"))
	assert.Equal(t, []any{404, unknown.body}, []any{hidden.status, hidden.body})
	for _, path := range []string{groupFolder + testbed.ID("ladder"), profilePath(testbed.ID("fred")), profilePath(testbed.ID("nobody"))} {
		assert.Equal(t, 403, c.document(n, token, path).status, path)
	}
	assert.Equal(t, 403, c.document(n, "", profilePath(fay)).status)
	release13 := c.accessToken(n, fay, "openid", "3gpp:mcptt:group_management_server")
	assert.Equal(t, []int{403, 200}, []int{c.document(n, release13, profilePath(fay)).status, c.document(n, release13, engine).status})
	address, bearer := n.HandsetURL()+"/xcap-root/"+engine, []string{"Authorization", "Bearer " + token}
	assert.Equal(t, 405, c.ask("PUT", address, "<group/>", bearer...).status)
	assert.Equal(t, 405, c.ask("DELETE", address, "", bearer...).status)
	const excluding = `<document xmlns="urn:3gpp:ns:mcpttGMOP:1.0"><request><get-excluding-memberlist/></request></document>`
	res := c.ask("POST", address, excluding, bearer...)
	assert.True(t, res.status == 200 && strings.Contains(res.body, "<list-service") && !strings.Contains(res.body, "<list>"), res.body)
	assert.Equal(t, 400, c.ask("POST", address, strings.Replace(excluding, "get-excl", "delete", 1), bearer...).status)

	tc.answer(n, 200, "POST /v1/apply", "mutual_aid: [{from: [fire], to: [police], allow: [call]}]")
	assert.Contains(t, c.document(n, token, joint).body, "sip:pat@")
	assert.Contains(t, c.document(n, token, profilePath(fay)).body, "sip:pat@")
	assert.Contains(t, tc.answer(n, 422, "DELETE /v1/groups/joint", ""), "still in the emergency_group of "+fay)

	police := strings.TrimSpace(tc.operate(n, "token", "create", "police", "--agency", "police"))
	status, _, _ := tc.fetch(tc.request(n, police, "GET /v1/users/fay/handset", ""))
	assert.Equal(t, 404, status)
}

func TestKeyManagementAndProtectedXMLAreRefusedWithTheWayOut(t *testing.T) {
	tc := start(t, 1, testbed.ServeHandsets)
	c, n := tc.webClient(0), tc.Nodes[0]
	token, a := c.accessToken(n, ann, allScopes...), tc.register(ann, n)
	res := c.ask("POST", n.HandsetURL()+"/keymanagement/identity/v1/init", "", "Authorization", "Bearer "+token)
	assert.Equal(t, 501, res.status)
	assert.NoError(t, mentions(tc.operate(n, "user", "ann"), "tokens: done", "key-management: REFUSED", "protect-media", "not seen: service-"))
	_, err := a.WatchDocuments(tc.ctx, token, "org.3gpp.MCPTT-GKTP/global/byGroupID/"+fire+"/~~/group/list-service/mgktp:GKTPs")
	assert.Contains(t, tc.refusal(err, 403).Warnings()[0], "protect-media")

	const infoType = "application/vnd.3gpp.mcptt-info+xml"
	info := func(kind, more string) string {
		return fmt.Sprintf(`<mcpttinfo><mcptt-Params><mcptt-request-uri type=%q>%s</mcptt-request-uri>%s</mcptt-Params></mcpttinfo>`,
			kind, fire, more)
	}
	signed := func(info string) radio.Option {
		return radio.WithBody("multipart/mixed;boundary=b", "--b\r\nContent-Type: "+infoType+"\r\n\r\n"+info+
			"\r\n--b\r\nContent-Type: application/vnd.3gpp.mcptt-signed+xml\r\n\r\n<signatures/>\r\n--b--\r\n")
	}
	for warning, body := range map[string]radio.Option{
		"140 unable to decrypt XML content":     radio.WithBody(infoType, info("Encrypted", "")),
		"139 integrity protection check failed": signed(info("Normal", "")),
	} {
		warnings := tc.refusal(a.SendMessage(tc.ctx, fire, body), 403).Warnings()
		assert.Equal(t, warning, warnings[0])
		assert.NoError(t, mentions(warnings[1], "confidentiality-protection", "integrity-protection"))
	}
	tc.refusal(tc.register(bob, n).SendMessage(tc.ctx, fire, signed(info("Normal", ""))), 403)
	assert.Contains(t, tc.operate(n, "user", "bob"), "key-management: REFUSED")
	tc.must(a.SendMessage(tc.ctx, fire, signed(info("Normal", "<alert-ind>true</alert-ind>"))))
}

func TestAChangeReachesOnlyItsHandsetsThroughTakeovers(t *testing.T) {
	tc := start(t, 3, testbed.ServeHandsets)
	c, edge := tc.webClient(0), tc.Nodes[0]
	night, token := groupFolder+testbed.ID("night"), c.accessToken(edge, ann, allScopes...)
	// Ann has not logged in on this radio: the token alone counts.
	shared := tc.register(cat, edge)
	for _, refused := range [][]string{{token, profilePath(bob), night}, {"", servicePath}, {token + "x", servicePath}} {
		_, err := shared.WatchDocuments(tc.ctx, refused[0], refused[1:]...)
		tc.refusal(err, 403)
	}
	a := shared.watchDocuments(token, profilePath(ann), profilePath(bob), night)
	b := tc.register(bob, edge).watchDocuments(c.accessToken(edge, bob, allScopes...),
		"org.3gpp.mcptt.user-profile/users/"+bob+"/", "org.3gpp.mcptt.service-config/global/", groupFolder)
	first := tc.nextDiff(a)
	assert.Equal(t, []string{"+" + profilePath(ann)}, first.summary())
	assert.Equal(t, `"`+first.Documents[0].New+`"`, c.document(tc.Nodes[1], token, profilePath(ann)).header.Get("ETag"))
	assert.Equal(t, []string{"+" + servicePath, "+" + profilePath(bob), "+" + groupFolder + fire, "+" + groupFolder + harbour,
		"+" + groupFolder + rescue}, tc.nextDiff(b).summary())

	// Each of the two others dies in turn, and the edge hands its shards over, so both subscriptions have another leader.
	tc.Nodes[1].Kill()
	tc.must(tc.AwaitReady(tc.ctx))
	tc.answer(edge, 200, "PUT /v1/groups/night", `{"members": ["ann"]}`)
	assert.Equal(t, []string{"~" + profilePath(ann), "+" + night}, tc.nextDiff(a).summary())
	tc.restart(tc.Nodes[1])
	tc.must(tc.Nodes[1].AwaitCaughtUp(tc.ctx))
	tc.operate(edge, "drain", edge.Name)
	tc.answer(tc.Nodes[1], 200, "POST /v1/nodes/"+edge.Name+"/undrain", "")
	tc.Nodes[2].Kill()
	tc.must(tc.AwaitReady(tc.ctx))
	tc.answer(edge, 200, "DELETE /v1/groups/night", "")
	assert.Equal(t, []string{"~" + profilePath(ann), "-" + night}, tc.nextDiff(a).summary())

	tc.awaitTotal(2, "holdfast_document_subscriptions")

	// Bob has been told of none of that, so these are his next.
	tc.answer(edge, 200, "POST /v1/apply", "settings: {resource_priority: {normal: mcpttp.1}}")
	assert.Equal(t, []string{"~" + servicePath}, tc.nextDiff(b).summary())
	tc.answer(edge, 200, "PATCH /v1/users/dan", `{"name": "Dan"}`)
	assert.Equal(t, []string{"~" + groupFolder + fire, "~" + groupFolder + harbour, "~" + groupFolder + rescue}, tc.nextDiff(b).summary())

	tc.refusal(a.Rewatch(tc.ctx, token, profilePath(bob)), 403)
	tc.must(a.Rewatch(tc.ctx, token, servicePath))
	assert.Equal(t, []string{"+" + servicePath}, tc.nextDiff(a).summary())
	tc.must(a.Rewatch(tc.ctx, token))
	assert.Equal(t, []string{"+" + servicePath}, tc.nextDiff(a).summary())
	tc.answer(edge, 200, "PATCH /v1/users/ann", `{"password": "new"}`)
	isRejection := func(m radio.Message) bool { return m.Header("Subscription-State") == "terminated;reason=rejected" }
	_, err := a.Notifications.Await(tc.ctx, isRejection)
	tc.must(err)
	tc.awaitTotal(1, "holdfast_document_subscriptions")
}

func TestTheRadioStartsFromAnAddressANameAndItsPasswords(t *testing.T) {
	tc := start(t, 1, testbed.ServeHandsets)
	n, dir := tc.Nodes[0], t.TempDir()
	tc.must(os.WriteFile(filepath.Join(dir, "ca.pem"), tc.Authority().PEM(), 0o600))
	tc.answer(n, 200, "PUT /v1/users/eve", `{"password": "secret", "role": "member"}`)
	tc.answer(n, 200, "PUT /v1/groups/harbour/members/eve", "")
	launch := func(password string) command {
		return tc.run(dir, exec.Command(program, "radio", "eve@"+testbed.Domain, "--bootstrap", n.HandsetURL(), "--ca-file", "ca.pem",
			"--public-identity", "dan", "--password", testbed.Password(dan), "--login-password", password))
	}
	assert.Contains(t, tc.refuses(launch("wrong")), "password is wrong")
	assert.Regexp(t, `password: REFUSED .* the password is wrong`, tc.operate(n, "user", "eve"))

	eve := launch("secret")
	tc.awaitSession(n, func(s testbed.Session) bool { return s.Group == harbour && sameSet(s.Participants, testbed.ID("eve")) })
	report := tc.operate(n, "user", "eve")
	assert.NoError(t, mentions(report, "password: done", "service-authorisation: done", "group-document: done", "logged in with mcptt_client"))
	assert.NotContains(t, report, "not seen")
	tc.answer(n, 200, "PUT /v1/groups/fire/members/eve", "")
	tc.eventually(func() error { return mentions(eve.output(), "fetched a new version of "+groupFolder+fire) })

	const idle = "is not a member of its emergency_group"
	assert.NotContains(t, tc.answer(n, 200, "PATCH /v1/users/eve", `{"emergency_group": "`+fire+`"}`), idle)
	assert.Contains(t, tc.answer(n, 200, "DELETE /v1/groups/fire/members/eve", ""), idle)

	withoutAuthority := exec.Command(program, "radio", "eve@"+testbed.Domain, "--bootstrap", n.HandsetURL(), "--password", "secret")
	assert.Contains(t, tc.refuses(tc.run(dir, withoutAuthority)), "check --ca-file")
}
