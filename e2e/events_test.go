package e2e

import (
	"bufio"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/operator/audit"
	"holdfast/internal/testbed"
)

// eventStream is a subscriber to /v1/events that follows the rules of HTML 9.2.
type eventStream struct {
	tc     *testCluster
	lines  *bufio.Scanner
	lastID string
}

func (tc *testCluster) subscribe(via *testbed.Node, token, query, lastID string) *eventStream {
	req := tc.request(via, token, "GET /v1/events?"+query, "")
	req.Header.Set("Last-Event-ID", lastID)
	res, err := http.DefaultClient.Do(req)
	tc.must(err)
	tc.t.Cleanup(func() { res.Body.Close() })
	require.Equal(tc.t, http.StatusOK, res.StatusCode)
	s := &eventStream{tc: tc, lines: bufio.NewScanner(res.Body)}
	require.Empty(tc.t, s.next(), "the stream begins with its cursor")
	return s
}

func (s *eventStream) next() (data string) {
	for s.lines.Scan() && s.lines.Text() != "" {
		switch field, value, _ := strings.Cut(s.lines.Text(), ": "); field {
		case "id":
			s.lastID = value
		case "data":
			data = value
		}
	}
	s.tc.must(s.lines.Err())
	return data
}

func (s *eventStream) take(count int) (events []audit.Entry) {
	for range count {
		var e audit.Entry
		s.tc.must(json.Unmarshal([]byte(s.next()), &e))
		events = append(events, e)
	}
	return events
}

func (tc *testCluster) auditEvents(via *testbed.Node, query string) []audit.Entry {
	tc.t.Helper()
	var export struct{ Events []audit.Entry }
	tc.must(json.Unmarshal([]byte(tc.answer(via, 200, "GET /v1/audit?"+query, "")), &export))
	return export.Events
}

func TestTheEventFeedResumesOnAnotherNodeWithNothingMissed(t *testing.T) {
	tc := start(t, 3)
	probe := tc.register(cat, tc.Nodes[0]).join(fire)
	victim := tc.leader()
	witness := tc.Others(victim)[0]
	probe.hangUp()
	tc.awaitNoSessions(witness)
	before := len(tc.auditEvents(witness, "group=fire"))
	stream, silent := tc.subscribe(victim, tc.Token, "group=fire", ""), tc.subscribe(victim, tc.Token, "group=fire", "")
	follower := tc.launch(t.TempDir(), tc.commandArgs(victim, "events", "--follow", "--json", "--group", "fire", "--after", stream.lastID)...)

	a := tc.register(ann, witness).join(fire, radio.Emergency())
	got := stream.take(2) // So it stops in the middle of one commit's events.
	tc.eventually(func() error { return mentions(follower.output(), "emergency-raised") })
	victim.Kill()
	a.awaitLeaving(victim)
	a.modify(radio.CancelEmergency())
	a.hangUp()
	tc.awaitNoSessions(witness)

	want := tc.auditEvents(witness, "group=fire")[before:]
	require.Equal(t, "call-ended", want[len(want)-1].Kind)
	got = append(got, tc.subscribe(witness, tc.Token, "group=fire", stream.lastID).take(len(want)-len(got))...)
	assert.Equal(t, want, got)
	assert.Equal(t, want, tc.subscribe(witness, tc.Token, "group=fire", silent.lastID).take(len(want)))

	tc.eventually(func() error { return mentions(follower.output(), "call-ended") })
	var printed []audit.Entry
	for line := range strings.Lines(follower.output()) {
		if e := (audit.Entry{}); json.Unmarshal([]byte(line), &e) == nil {
			printed = append(printed, e)
		}
	}
	assert.Equal(t, want, printed)
	assert.Regexp(t, `^\S+  emergency-raised  `+ann+`  `+fire+"\n$", tc.operate(witness, "events", "--kind", "emergency-raised"))
}

func TestTheEventFeedRefusesBadCursorsAndEndsWithItsToken(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	viewer := strings.TrimSpace(tc.operate(n, "token", "create", "viewer"))
	stream := tc.subscribe(n, viewer, "kind=alert-raised", "")
	assert.Contains(t, tc.answer(n, 400, "GET /v1/events?after=yesterday", ""), "not an id that /v1/events gave")
	assert.Contains(t, tc.answer(n, 400, "GET /v1/events?after=99"+stream.lastID, ""), "past the end of the audit trail")
	tc.awaitCount(n, 1, "holdfast_event_subscribers")

	changes := tc.subscribe(n, tc.Token, "kind=provisioned", "")
	tc.answer(n, 200, "DELETE /v1/tokens/viewer", "")
	for changes.take(1)[0].Detail != "revoked the token viewer" {
		continue
	}
	assert.Contains(t, stream.next(), "has been revoked")
	assert.False(t, stream.lines.Scan())
}

const webhookSecret = "0123456789abcdef0123456789abcdef"

// webhookReceiver checks each request as Standard Webhooks says, and takes its events only while its status is 200.
type webhookReceiver struct {
	t        *testing.T
	mu       sync.Mutex
	status   int
	requests int
	events   []audit.Entry
}

var webhookKey = "whsec_" + base64.StdEncoding.EncodeToString([]byte(webhookSecret))

func (h *webhookReceiver) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return // Its node was killed.
	}
	assert.Equal(h.t, "POST /hook", r.Method+" "+r.URL.Path, "no redirect is followed")
	mac := hmac.New(sha256.New, []byte(webhookSecret))
	fmt.Fprintf(mac, "%s.%s.%s", r.Header.Get("webhook-id"), r.Header.Get("webhook-timestamp"), body)
	assert.Equal(h.t, "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)), r.Header.Get("webhook-signature"))
	var batch struct{ Events []audit.Entry }
	assert.NoError(h.t, json.Unmarshal(body, &batch))

	h.mu.Lock()
	defer h.mu.Unlock()
	h.requests++
	for _, e := range batch.Events {
		if h.status == http.StatusOK && !slices.ContainsFunc(h.events, func(had audit.Entry) bool { return had.ID == e.ID }) {
			h.events = append(h.events, e)
		}
	}
	w.Header().Set("Location", "/elsewhere")
	w.WriteHeader(h.status)
}

func (h *webhookReceiver) answer(status int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.status, h.requests = status, 0
}

func (h *webhookReceiver) await(tc *testCluster, requests int, events []audit.Entry) {
	tc.eventually(func() error {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.requests < requests || !assert.ObjectsAreEqual(events, h.events) {
			return fmt.Errorf("after %d requests the receiver has %v, and not %v", h.requests, h.events, events)
		}
		return nil
	})
}

func TestAWebhookGetsEveryEventThroughItsOwnOutageAndTheSendersDeath(t *testing.T) {
	tc := start(t, 3)
	receiver := &webhookReceiver{t: t, status: http.StatusOK}
	server := httptest.NewServer(receiver)
	t.Cleanup(server.Close)
	const kinds = "emergency-raised,emergency-cancelled"
	tc.answer(tc.Nodes[0], 200, "PUT /v1/webhooks/cad",
		jsonOf(map[string]any{"url": server.URL + "/hook", "secret": webhookKey, "kinds": strings.Split(kinds, ",")}))
	var sender *testbed.Node
	tc.eventually(func() error {
		for _, sender = range tc.Nodes {
			if page, _ := sender.Get(tc.ctx, "/metrics", ""); strings.Contains(string(page), `webhook="cad"`) {
				return nil
			}
		}
		return fmt.Errorf("no node sends")
	})
	witness := tc.Others(sender)[0]
	a := tc.register(ann, witness).join(fire, radio.Emergency())
	first := tc.auditEvents(witness, "kind="+kinds)
	receiver.await(tc, 1, first)

	receiver.answer(http.StatusTemporaryRedirect)
	a.modify(radio.CancelEmergency())
	receiver.await(tc, 2, first)
	tc.awaitCount(sender, 1, "holdfast_webhook_requests_total", `outcome="failed"`)
	metrics, err := sender.Metrics(tc.ctx)
	tc.must(err)
	assert.Positive(t, metrics.Sum("holdfast_webhook_delay_seconds"))
	tc.eventually(func() error { return mentions(sender.Log(), "it answered 307, and no redirect is followed") })
	assert.Regexp(t, `\nWARNING: `+sender.Name+`: the webhook cad is \w+ behind: it answered 307`, tc.operate(witness, "status"))

	sender.Kill()
	a.awaitLeaving(sender)
	a.modify(radio.Emergency())
	receiver.answer(http.StatusOK)
	all := tc.auditEvents(witness, "kind="+kinds)
	require.Len(t, all, 3)
	receiver.await(tc, 1, all)
	tc.eventually(func() error {
		return mentions(tc.answer(witness, 200, "GET /v1/warnings", ""), `{"warnings":[],"missing_nodes":["`+sender.Name+`"]}`)
	})

	// The other kinds keep the new secret from signing events that are repeated.
	changed := tc.answer(witness, 200, "PATCH /v1/webhooks/cad", `{"secret": "another one of enough bytes", "kinds": ["alias-taken"]}`)
	assert.Contains(t, changed, "secret: changed")
	for _, shown := range []string{changed, tc.answer(witness, 200, "GET /v1/webhooks", ""), tc.answer(witness, 200, "GET /v1/audit", "")} {
		assert.NotRegexp(t, "whsec_|another one", shown)
	}
	for body, cause := range map[string]string{
		`{"secret": "short"}`: "from 16 to 256 bytes", `{"secret": "whsec_!"}`: "must be base64", `{"kinds": ["gossip"]}`: "is none of",
		`{"url": "ftp://example.org"}`: "begins with https://", `{"url": "https://a:b@example.org"}`: "user name or password",
	} {
		assert.Contains(t, tc.answer(witness, 422, "PATCH /v1/webhooks/cad?dry_run=true", body), cause)
	}
}
