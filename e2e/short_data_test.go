package e2e

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/body"
	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/testbed"
)

// awkwardText has what could end a header, a MIME part or an XML element.
const awkwardText = "Größe <b>&amp;\r\n\r\n---mcptt-part--\r\nVia: x\r\n"

func (d *device) send(m radio.ShortData) (id string) {
	d.tc.t.Helper()
	id, err := d.SendShortData(d.tc.ctx, m)
	d.tc.must(err)
	return id
}

func (d *device) nextShortData() radio.ShortData {
	d.tc.t.Helper()
	m, err := d.ShortData.Next(d.tc.ctx)
	d.tc.must(err)
	return m
}

func (d *device) nextReceipt() radio.Receipt {
	d.tc.t.Helper()
	r, err := d.Receipts.Next(d.tc.ctx)
	d.tc.must(err)
	return r
}

// startAtVersion2 waits for the version that short data and remote control need.
func startAtVersion2(t *testing.T, nodes int, settings ...clusterOption) *testCluster {
	tc := start(t, nodes, settings...)
	for _, n := range tc.Nodes {
		tc.eventually(func() error {
			var c api.Cluster
			tc.must(json.Unmarshal([]byte(tc.answer(n, 200, "GET /v1/cluster", "")), &c))
			return mentions(fmt.Sprint(c.Version), "2")
		})
	}
	return tc
}

func TestAcceptedTextsOutliveEveryNodeAndTheirReceiptsFindTheWayBack(t *testing.T) {
	tc := startAtVersion2(t, 3, withGroup(testbed.Group{ID: testbed.ID("watch"), AutoAffiliate: []string{ann, bob, cat}}))
	watch := testbed.ID("watch")
	a, b := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1])
	first := a.send(radio.ShortData{Group: watch, Text: awkwardText, WantsDelivery: true, WantsRead: true})
	a.send(radio.ShortData{Group: watch, Text: "second"})
	private := a.send(radio.ShortData{To: dan, Text: "for Dan", WantsDelivery: true})
	got := b.nextShortData()
	assert.Equal(t, []string{ann, watch, awkwardText, first}, []string{got.From, got.Group, got.Text, got.ID})
	assert.Equal(t, radio.Receipt{From: bob, Group: watch, ID: first, Disposition: sds.Delivered}, a.nextReceipt())

	for _, n := range tc.Nodes { // So whichever leads those shards dies with the texts waiting.
		n.Kill()
		tc.restart(n)
	}
	c, d := tc.register(cat, tc.Nodes[2], overTCP), tc.register(dan, tc.Nodes[0])
	assert.Equal(t, awkwardText, c.nextShortData().Text)
	assert.Equal(t, "second", c.nextShortData().Text)
	assert.Equal(t, "for Dan", d.nextShortData().Text)
	tc.must(b.MarkRead(tc.ctx, got))
	assert.ElementsMatch(t, []radio.Receipt{
		{From: cat, Group: watch, ID: first, Disposition: sds.Delivered}, {From: dan, ID: private, Disposition: sds.Delivered},
		{From: bob, Group: watch, ID: first, Disposition: sds.Read},
	}, []radio.Receipt{a.nextReceipt(), a.nextReceipt(), a.nextReceipt()})

	tc.eventually(func() error {
		return mentions(fmt.Sprint(len(tc.auditLines(tc.Nodes[0], "kind=message-delivered")), " events"), "3 events")
	})
	assert.Equal(t, slices.Repeat([]string{"message-sent ann"}, 3), tc.auditLines(tc.Nodes[1], "kind=message-sent,message-undelivered"))
	assert.NotContains(t, tc.answer(tc.Nodes[1], 200, "GET /v1/audit", ""), "for Dan")
}

func TestATextThatIsAcceptedInIsolationWaitsOnAfterTheMerge(t *testing.T) {
	tc := startAtVersion2(t, 3)
	n := tc.Nodes[0]
	a, b := tc.register(ann, n), tc.register(bob, n)
	tc.awaitReplicated()
	tc.loseQuorum(n)
	a.send(radio.ShortData{To: bob, Text: "at once"})
	assert.Equal(t, "at once", b.nextShortData().Text)
	tc.operate(n, "message", "cat", "when", "you", "are", "back", "--from", "ann")
	tc.restart(tc.Others(n)...)
	tc.awaitMerged()
	n.Kill()
	assert.Equal(t, "when you are back", tc.register(cat, tc.Nodes[1]).nextShortData().Text)
}

func TestAnOperatorSendsTextsAndStatusesAndIsToldWhyNot(t *testing.T) {
	tc := startAtVersion2(t, 1)
	n := tc.Nodes[0]
	tc.answer(n, 200, "PATCH /v1/groups/fire", `{"statuses": {"2": "En route"}}`)
	b := tc.affiliate(bob, fire, n)
	for body, want := range map[string]string{
		`{"from": "rookie", "to": "bob", "text": "x"}`:                              "403 not authorised to transmit data",
		`{"from": "ann", "to": "nobody", "text": "x"}`:                              "404 no such user",
		`{"from": "nobody", "to": "bob", "text": "x"}`:                              "404 there is no user",
		`{"from": "ann", "to": "fire", "status": 3}`:                                "403 defines no status 3",
		`{"from": "ann", "to": "harbour", "text": "x"}`:                             "403 no users are affiliated",
		`{"from": "ann", "to": "bob"}`:                                              "400 either text or status",
		`{"from": "ann", "to": "bob", "txt": "x"}`:                                  "400 unknown field",
		`{"from": "ann", "to": "bob", "text": "` + strings.Repeat("x", 1001) + `"}`: "400 may have 1000",
	} {
		status, _, answer := tc.fetch(tc.request(n, tc.Token, "POST /v1/messages", body))
		wantStatus, cause, _ := strings.Cut(want, " ")
		assert.Equal(t, wantStatus, fmt.Sprint(status), body)
		assert.Contains(t, answer, cause)
	}
	for range 2 {
		tc.answer(n, 200, "POST /v1/messages", `{"from": "ann", "to": "fire", "text": "once", "id": "6f1c1c1e-7a55-4b0e-9d0b-0d6d3c0e8a11"}`)
	}
	assert.Contains(t, tc.operate(n, "message", "fire", "--status", "2", "--from", "ann"), "recipients: 1")
	assert.Equal(t, "once", b.nextShortData().Text)
	assert.Equal(t, new(uint16(2)), b.nextShortData().Status)
	tc.operate(n, "message", "fire", "--status", "en ROUTE", "--from", "ann")
	assert.Equal(t, new(uint16(2)), b.nextShortData().Status)
	for to, cause := range map[string]string{"fire": `it has 2 "En route"`, "harbour": "defines no statuses", "bob": "give a number"} {
		assert.Contains(t, tc.complaint(n, "message", to, "--status", "lunch", "--from", "ann"), cause)
	}
	assert.Contains(t, tc.answer(n, 200, "GET /v1/audit?kind=status-sent", ""), "Status 2 (En route)")
	assert.Equal(t, []string{"message-sent annroot"}, tc.auditLines(n, "kind=message-sent"))
}

func TestATextThatWaitsTooLongIsGivenUpAndAudited(t *testing.T) {
	tc := startAtVersion2(t, 1, withSettings(map[string]any{"message_lifetime": "1s"}))
	n := tc.Nodes[0]
	tc.operate(n, "message", "cat", "too late", "--from", "ann")
	tc.awaitCount(n, 1, "holdfast_audit_events_total", `kind="message-undelivered"`)
	given := tc.auditEvents(n, "kind=message-undelivered")[0]
	assert.Equal(t, []string{cat}, given.Others)
	assert.Contains(t, given.Detail, "its time ran out")
}

func TestBaresipSendsAndGetsTexts(t *testing.T) {
	tc := startAtVersion2(t, 1, withGroup(testbed.Group{ID: testbed.ID("watch"), AutoAffiliate: []string{ann, bob}}))
	n, watch := tc.Nodes[0], testbed.ID("watch")
	b := tc.register(bob, n)
	home := tc.phoneHome(map[string]string{
		"config":   fmt.Sprintf(baresipConfig, "127.0.0.1", tc.gatewayAt(closedPort), tc.baresipModules(), "module_app contact.so"),
		"accounts": account(ann, n) + "\n", "contacts": "<" + watch + ">\n", "current_contact": watch,
	})
	phone := tc.startPhone(baresip, home, exec.Command("baresip", "-4", "-s", "-f", home))
	phone.awaitOutput("[1 binding]")
	id := b.send(radio.ShortData{Group: watch, Text: "Gate <2> & \"north\"", WantsDelivery: true})
	phone.awaitOutput(watch + `: "Gate <2> & "north""`)
	assert.Equal(t, radio.Receipt{From: ann, Group: watch, ID: id, Disposition: sds.Delivered}, b.nextReceipt())

	phone.press("/message Gate 3 <&>\n")
	got := b.nextShortData()
	assert.Equal(t, []string{ann, watch, "Gate 3 <&>"}, []string{got.From, got.Group, got.Text})
}

func TestOutsideProgramsReadShortDataAndFaultyOnesAreRefused(t *testing.T) {
	tc := startAtVersion2(t, 1)
	n := tc.Nodes[0]
	a, b, phone := tc.affiliate(ann, fire, n), tc.affiliate(bob, fire, n), tc.register(cat, n, plainPhone)
	a.send(radio.ShortData{Group: fire, Text: awkwardText, WantsDelivery: true})
	got := b.nextShortData().Message
	a.nextReceipt()
	assert.Equal(t, sds.ICSI, got.Header("P-Asserted-Service"))
	_, document := body.Encode(&model.Body{DataInfo: got.Body.DataInfo})
	require.Contains(t, got.String(), string(document))
	assert.Equal(t, fire, xpath(t, string(document), "//~mcdata-calling-group-id/~mcdataURI"))
	datagrams := slices.Concat(a.traffic(), b.traffic())
	remarks := tc.tshark(datagrams, "-Y", faulty, "-T", "fields", "-e", "_ws.expert.message")
	const binaryBody = "Trailing stray characters" // tshark says that of any SIP message with a zero byte in its body.
	assert.Empty(t, strings.TrimSpace(strings.ReplaceAll(remarks, binaryBody, "")))
	assert.Contains(t, tc.tshark(b.traffic(), "-T", "fields", "-e", "mime_multipart.header.content-type"),
		"application/vnd.3gpp.mcdata-info+xml,"+sds.SignallingType+","+sds.PayloadType)

	phone.send(radio.ShortData{To: ann, Text: awkwardText})
	assert.Equal(t, awkwardText, a.nextShortData().Text)
	a.send(radio.ShortData{To: cat, Text: awkwardText})
	plain := phone.nextShortData()
	assert.Equal(t, []string{ann, awkwardText}, []string{plain.From, plain.Text})

	_, err := phone.SendShortData(tc.ctx, radio.ShortData{To: ann, Text: "\xff"})
	tc.refusal(err, 415)
	_, err = phone.SendShortData(tc.ctx, radio.ShortData{To: testbed.ID("nobody"), Text: "x"})
	tc.refusal(err, 404)
	_, err = a.SendShortData(tc.ctx, radio.ShortData{To: bob, Text: strings.Repeat("x", sds.MaxData+1)})
	assert.Equal(t, []int{203}, tc.refusal(err, 403).WarningCodes())
	assert.Equal(t, []int{199}, tc.refusal(a.SendData(tc.ctx, &model.Body{}), 403).WarningCodes())
	a.send(radio.ShortData{To: bob, Text: strings.Repeat("x", sds.MaxData)})
	assert.Len(t, b.nextShortData().Text, sds.MaxData, "nothing that was refused came before it")
}
