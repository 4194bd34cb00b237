package api

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

// The answers to "my radio cannot call" and "they cannot hear me".

// Diagnoser knows what has become of requests and packets.
type Diagnoser interface {
	// Session returns a call with its legs, or nil.
	Session(ctx context.Context, id uint64) (*model.SessionReport, error)
	// EdgeRefusals returns what each node that answers has refused of a user, by the node's name.
	EdgeRefusals(ctx context.Context, user string) map[string][]*model.EdgeRefusal
}

// SessionDetail is the answer of /v1/sessions/{id}.
type SessionDetail struct {
	Session
	Legs []Leg `json:"legs"`
}

// Leg is one party to a call.
type Leg struct {
	User string `json:"user"`
	// Reachable says that voice which is sent to it has a way to arrive.
	Reachable bool `json:"reachable"`
	audit.Leg
}

func (s server) session(w http.ResponseWriter, r *http.Request) {
	report, err := s.Session(r.Context(), SessionNamed(r.PathValue("id")))
	switch {
	case err != nil:
		unavailable(w, err)
	case report == nil:
		fail(w, http.StatusNotFound, "there is no such call; the audit trail has the figures of legs that have left")
	default:
		detail := SessionDetail{s.describeSession(report), []Leg{}}
		for _, leg := range report.Legs {
			detail.Legs = append(detail.Legs, Leg{leg.User, leg.Reachable, *audit.LegOf(leg)})
		}
		reply(w, http.StatusOK, detail)
	}
}

// Refusal is an entry of /v1/users/{id}/refusals: an event of the audit trail, or a refusal by the edge of Node.
type Refusal struct {
	audit.Entry
	Node   string `json:"node,omitempty"`
	Method string `json:"method,omitempty"`
	Source string `json:"source,omitempty"`
	Count  uint64 `json:"count,omitempty"`
}

// refusals lists the latest first.
func (s server) refusals(w http.ResponseWriter, r *http.Request) {
	limit, ok := pageSize(w, r)
	if !ok {
		return
	}
	from, err := parseTime(cmp.Or(r.URL.Query().Get("from"), "1h"))
	if err != nil {
		fail(w, http.StatusBadRequest, "from: "+err.Error())
		return
	}
	user, err := s.identity(r.PathValue("id"))
	if err != nil {
		fail(w, http.StatusNotFound, err.Error())
		return
	}
	all := s.edgeRefusals(r.Context(), user, from)
	// A shard that does not answer is a likely cause of the trouble, so it must not hide what is known.
	filter := audit.Filter{User: user, Kinds: []model.AuditEvent_Kind{model.AuditEvent_REFUSED}, From: from}
	entries, fetchErr := s.Audit(r.Context(), filter, false)
	keepLatest := func() {
		slices.Reverse(all) // Of two in one millisecond, the later then stays first.
		slices.SortStableFunc(all, func(a, b Refusal) int { return b.At.Compare(a.At) })
		all = all[:min(len(all), limit)]
	}
	for e, err := range entries {
		if err != nil {
			fail(w, http.StatusInternalServerError, err.Error())
			return
		}
		all = append(all, Refusal{Entry: e})
		if len(all) >= 2*maxPage {
			keepLatest()
		}
	}
	keepLatest()
	reply(w, http.StatusOK, map[string]any{"refusals": all, "complete": fetchErr == nil})
}

func (s server) edgeRefusals(ctx context.Context, user string, from time.Time) []Refusal {
	ctx, cancel := context.WithTimeout(ctx, pullTimeout)
	defer cancel()
	all := []Refusal{}
	for node, refusals := range s.EdgeRefusals(ctx, user) {
		for _, r := range refusals {
			entry := audit.Entry{
				At: timeOf(r.At), Kind: "refused", User: user, Target: r.Target, Detail: strings.TrimSpace(fmt.Sprint(r.Status, " ", r.Cause)),
			}
			if !entry.At.Before(from) {
				all = append(all, Refusal{entry, node, r.Method, r.Source, r.Count})
			}
		}
	}
	return all
}
