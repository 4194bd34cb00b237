// Package api serves a node's HTTP routes. Any node answers for the whole cluster.
//
// Start at the table in routes.go. openapi.yaml describes the same routes, and the tests hold the two together.
package api

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"holdfast/internal/codec/uri"
	"holdfast/internal/directory"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

// queryTimeout is long enough for a shard to elect a new leader, so that a query outlasts the death of a node.
const queryTimeout = 4 * time.Second

// Source is where the answers come from.
type Source interface {
	AdHocCaller
	Archivist
	Auditor
	Diagnoser
	Dispatcher
	HandsetServer
	Messenger
	Operator
	Publisher
	Tracer
	// Ready returns why the node cannot set up a call in every shard, or nil.
	Ready() error
	Cluster() Cluster
	Domain() string
	// Reachable reports whether there is a way to send to a binding now.
	Reachable(*model.Binding) bool
	// Directory brings this node's copy up to date. With an error, it still returns the copy.
	Directory(ctx context.Context) (*directory.Directory, error)
	// OwnCopy returns this node's copy as it is, so that it needs no quorum.
	OwnCopy() *directory.Directory
	// AwaitAllNodes returns when every node that answers has all that the directory has now.
	AwaitAllNodes(ctx context.Context)
	// Group returns nil if there is no such group.
	Group(ctx context.Context, id string) (*model.GroupReport, error)
	// Alias returns the latest state of the alias, or nil, and the users as its calls see them.
	Alias(ctx context.Context, id string) (*alias.Alias, alias.Directory, error)
}

type server struct {
	Source
	rootTokens []string
}

func (s server) identity(text string) (string, error) { return uri.Within(s.Domain(), text) }

// directory returns the directory if it is up to date. Otherwise it answers 503.
func (s server) directory(w http.ResponseWriter, r *http.Request) (_ scopedDirectory, ok bool) {
	ctx, cancel := context.WithTimeout(connectionOf(r), queryTimeout) // An upload may have used up the request's own time.
	defer cancel()
	d, err := s.Directory(ctx)
	if err != nil {
		unavailable(w, err)
	}
	return scoped(ctx, d), err == nil
}

// timeOf gives the zero time for 0.
func timeOf(unixMilli int64) time.Time {
	if unixMilli == 0 {
		return time.Time{}
	}
	return time.UnixMilli(unixMilli).UTC()
}

// list returns a copy that is not nil, because JSON would show a nil slice as null and not as [].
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
