package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

const backupTimeout = 90 * time.Second

// Operator changes the cluster itself.
type Operator interface {
	Drain(ctx context.Context, name string, drained bool) error
	Remove(ctx context.Context, name string) error
	Checksums() []cluster.Checksum
	Backup(ctx context.Context) (*cluster.Backup, error)
	// Warnings has an entry for each node that answers.
	Warnings(ctx context.Context) map[string][]*model.NodeWarning
}

// Cluster is the answer of /v1/cluster.
type Cluster struct {
	Nodes   []Node  `json:"nodes"`
	Shards  []Shard `json:"shards"`
	Domain  string  `json:"domain"`
	Self    string  `json:"self"`    // The node that answered.
	Placed  bool    `json:"placed"`  // No replica is still to move, and no drained node leads.
	Settled bool    `json:"settled"` // Nor is any leader, and no node is copying the audit trail.
	Version int     `json:"version"` // The cluster's, which says what its nodes may write.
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
	Version  int    `json:"version"` // The latest that it speaks, or 0 if it has not been heard.
	CutOff   bool   `json:"cut_off"` // It is alive, but cannot exchange SIP with clients.
	// Isolated says that it serves without a quorum, and SteppedBack that it is cut off from a majority, and leaves its clients to that.
	Isolated    bool `json:"isolated"`
	SteppedBack bool `json:"stepped_back"`
	CopiesAudit bool `json:"copies_audit"` // Its own copy of the audit trail is not yet whole.
	// FloatingSIP is its floating SIP address, and FloatingSIPAt the node that holds that address now.
	FloatingSIP   string `json:"floating_sip,omitempty"`
	FloatingSIPAt string `json:"floating_sip_at,omitempty"`
}

// Shard names nodes. Leader is "" while it has none.
type Shard struct {
	ID       int      `json:"id"`
	Leader   string   `json:"leader"`
	Replicas []string `json:"replicas"`
}

func (s server) ready(w http.ResponseWriter, _ *http.Request) {
	if err := s.Ready(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

func (s server) replicas(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, map[string][]cluster.Checksum{"replicas": s.Checksums()})
}

type nodeChange func(s Source, ctx context.Context, name string) error

func draining(drained bool) nodeChange {
	return func(s Source, ctx context.Context, name string) error { return s.Drain(ctx, name, drained) }
}

func (s server) changeNode(change nodeChange) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch err := change(s.Source, r.Context(), r.PathValue("name")); {
		case errors.Is(err, cluster.ErrNoSuchMember):
			fail(w, http.StatusNotFound, err.Error())
		case errors.Is(err, cluster.ErrLastMember):
			fail(w, http.StatusConflict, err.Error())
		case err != nil:
			unavailable(w, err)
		default:
			reply(w, http.StatusOK, s.Cluster())
		}
	}
}

func (s server) backup(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(connectionOf(r), backupTimeout)
	defer cancel()
	b, err := s.Backup(ctx)
	if err != nil {
		unavailable(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/gzip")
	_ = b.Write(w) // It fails only if the client has gone.
}

func (s server) restore(w http.ResponseWriter, r *http.Request) {
	packed, ok := readBody(w, r, maxUpload)
	if !ok || !checkUpload(w, checkBackupFits(packed)) {
		return
	}
	b, err := cluster.ReadBackup(bytes.NewReader(packed))
	then := directory.New(nil)
	if err == nil {
		_, err = then.Apply(b.Directory(), false)
	}
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	s.update(w, r, "restore", provision.Restore(then.Provisioned()))
}
