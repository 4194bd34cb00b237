// Package api serves a node's HTTP routes. Any node answers for the whole cluster.
package api

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"holdfast/internal/alias"
	"holdfast/internal/directory"
	"holdfast/internal/model"
)

// queryTimeout covers a takeover.
const queryTimeout = 4 * time.Second

// Source is where the answers come from.
type Source interface {
	Auditor
	Dispatcher
	Operator
	Tracer
	// Ready returns why the node cannot set up a call in every shard, or nil.
	Ready() error
	Cluster() Cluster
	Domain() string
	// Directory brings this node's copy up to date. With an error, it still returns the copy.
	Directory(ctx context.Context) (*directory.Directory, error)
	// Spread returns when every node that answers has all that the directory has now.
	Spread(ctx context.Context)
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
	Domain  string  `json:"domain"`
	Self    string  `json:"self"`    // The node that answered.
	Placed  bool    `json:"placed"`  // No replica is still to move, and no drained node leads.
	Settled bool    `json:"settled"` // Nor is any leader.
}

// Node is a member of the cluster.
type Node struct {
	Name     string `json:"name"`
	Address  string `json:"address"`
	SIP      string `json:"sip"`
	URL      string `json:"url"`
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

// Session is an entry of /v1/sessions.
type Session struct {
	Identity      string   `json:"identity"`
	Type          string   `json:"type"`
	Group         string   `json:"group"`
	Node          string   `json:"node"`
	Emergency     bool     `json:"emergency"`
	ImminentPeril bool     `json:"imminent_peril"`
	Participants  []string `json:"participants"`
	Talker        string   `json:"talker"`
}

type server struct {
	Source
	rootTokens []string
}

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
	sessions := make([]Session, len(reports))
	for i, r := range reports {
		sessions[i] = Session{
			Identity: model.SessionIdentity(r.Id, s.Domain()), Type: r.Type, Group: r.Group, Node: r.Node,
			Emergency: r.Level == model.Emergency, ImminentPeril: r.Level == model.ImminentPeril,
			Participants: list(r.Participants), Talker: r.Talker,
		}
	}
	reply(w, http.StatusOK, map[string][]Session{"sessions": sessions})
}

// list is never null in JSON.
func list[T any](items []T) []T { return append([]T{}, items...) }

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
