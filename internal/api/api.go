// Package api serves a node's HTTP routes. Any node answers for the whole cluster.
package api

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"holdfast/internal/alias"
	"holdfast/internal/model"
	"holdfast/internal/uri"
)

// queryTimeout covers a takeover.
const queryTimeout = 4 * time.Second

// Source is where the answers come from.
type Source interface {
	Auditor
	Dispatcher
	Operator
	// Ready returns why the node cannot set up a call in every shard, or nil.
	Ready() error
	Cluster() Cluster
	Domain() string
	Sessions(ctx context.Context) ([]*model.SessionReport, error)
	// Group returns nil if there is no such group.
	Group(ctx context.Context, id string) (*model.GroupReport, error)
	// Alias returns the latest state of the alias, or nil, and the users as its calls see them.
	Alias(ctx context.Context, id string) (*alias.Alias, alias.Directory, error)
}

// Cluster is the answer of /v1/cluster.
type Cluster struct {
	Nodes   []Node  `json:"nodes"`
	Shards  []Shard `json:"shards"`
	Self    string  `json:"self"`    // The node that answered.
	Placed  bool    `json:"placed"`  // No replica is still to move, and no drained node leads.
	Settled bool    `json:"settled"` // Nor is any leader.
}

// Node is a member of the cluster.
type Node struct {
	Name     string `json:"name"`
	Address  string `json:"address"`
	SIP      string `json:"sip"`
	Alive    bool   `json:"alive"`
	Zone     string `json:"zone"`
	Drained  bool   `json:"drained"`
	Removing bool   `json:"removing"`
}

// Shard names nodes. Leader is "" while it has none.
type Shard struct {
	ID       int      `json:"id"`
	Leader   string   `json:"leader"`
	Replicas []string `json:"replicas"`
}

type session struct {
	Identity      string   `json:"identity"`
	Type          string   `json:"type"`
	Group         string   `json:"group"`
	Node          string   `json:"node"`
	Emergency     bool     `json:"emergency"`
	ImminentPeril bool     `json:"imminent_peril"`
	Participants  []string `json:"participants"`
	Talker        string   `json:"talker"`
}

type group struct {
	ID             string   `json:"id"`
	Emergency      bool     `json:"emergency"`
	ImminentPeril  bool     `json:"imminent_peril"`
	EmergencyUsers []string `json:"emergency_users"`
	Alerts         []string `json:"alerts"`
	Affiliated     []string `json:"affiliated"`
}

// New returns the handler of all routes.
func New(source Source, tokens []string, metrics http.Handler) http.Handler {
	s := server{source}
	v1 := http.NewServeMux()
	v1.HandleFunc("GET /v1/cluster", func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, s.Cluster()) })
	v1.HandleFunc("GET /v1/sessions", s.sessions)
	v1.HandleFunc("GET /v1/groups/{id}", s.group)
	v1.HandleFunc("GET /v1/aliases/{id}/route", s.route)
	s.operate(v1)
	s.dispatch(v1)

	routes := http.NewServeMux()
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	routes.HandleFunc("GET /readyz", s.ready)
	routes.Handle("GET /metrics", metrics)
	routes.Handle("/v1/", authorised(tokens, v1))
	return routes
}

func authorised(tokens []string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		isGiven := func(token string) bool {
			return subtle.ConstantTimeCompare([]byte(strings.TrimSpace(given)), []byte(token)) == 1
		}
		if !strings.EqualFold(scheme, "Bearer") || !slices.ContainsFunc(tokens, isGiven) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			fail(w, http.StatusUnauthorized, "send Authorization: Bearer TOKEN, with what 'holdfast token' prints")
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), queryTimeout)
		defer cancel()
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}

type server struct{ Source }

func (s server) ready(w http.ResponseWriter, _ *http.Request) {
	if err := s.Ready(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

func (s server) sessions(w http.ResponseWriter, r *http.Request) {
	reports, err := s.Sessions(r.Context())
	if err != nil {
		unavailable(w, err)
		return
	}
	sessions := make([]session, len(reports))
	for i, r := range reports {
		sessions[i] = session{
			Identity: model.SessionIdentity(r.Id, s.Domain()), Type: r.Type, Group: r.Group, Node: r.Node,
			Emergency: r.Level == model.Emergency, ImminentPeril: r.Level == model.ImminentPeril,
			Participants: list(r.Participants), Talker: r.Talker,
		}
	}
	reply(w, http.StatusOK, map[string][]session{"sessions": sessions})
}

func (s server) group(w http.ResponseWriter, r *http.Request) {
	id, err := uri.Canonical(r.PathValue("id"))
	if err != nil {
		fail(w, http.StatusNotFound, err.Error())
		return
	}
	switch g, err := s.Group(r.Context(), id); {
	case err != nil:
		unavailable(w, err)
	case g == nil:
		fail(w, http.StatusNotFound, "there is no group "+id)
	default:
		reply(w, http.StatusOK, group{
			ID: id, Emergency: g.Level == model.Emergency, ImminentPeril: g.Level == model.ImminentPeril,
			EmergencyUsers: list(g.EmergencyUsers), Alerts: list(g.Alerts), Affiliated: list(g.Affiliated),
		})
	}
}

// list is never null in JSON.
func list(items []string) []string { return append([]string{}, items...) }

func unavailable(w http.ResponseWriter, err error) {
	w.Header().Set("Retry-After", "2")
	fail(w, http.StatusServiceUnavailable, err.Error())
}

func fail(w http.ResponseWriter, status int, cause string) {
	reply(w, status, map[string]string{"error": cause})
}

func reply(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // It fails only if the client has gone.
}
