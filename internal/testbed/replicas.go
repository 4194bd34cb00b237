package testbed

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Replica is a node's copy of one Raft group, as GET /v1/replicas lists it.
type Replica struct {
	Group  string `json:"group"`
	Index  uint64 `json:"index"`
	SHA256 string `json:"sha256"`
}

// Replicas asks the node for what it has applied.
func (n *Node) Replicas(ctx context.Context) ([]Replica, error) {
	answer, err := getJSON[struct{ Replicas []Replica }](ctx, n, "/v1/replicas")
	return answer.Replicas, err
}

// AwaitCaughtUp waits until the node has all that is committed now. A follower that the quorum does not need is a moment behind.
func (n *Node) AwaitCaughtUp(ctx context.Context) error {
	committed := map[string]uint64{}
	for _, other := range n.cluster.running() {
		replicas, err := other.Replicas(ctx)
		if err != nil {
			return err
		}
		for _, r := range replicas {
			committed[r.Group] = max(committed[r.Group], r.Index)
		}
	}
	return Poll(ctx, func() error {
		replicas, err := n.Replicas(ctx)
		for _, r := range replicas {
			if r.Index < committed[r.Group] {
				return fmt.Errorf("%s has applied %s up to %d, and not %d", n.Name, r.Group, r.Index, committed[r.Group])
			}
		}
		return err
	})
}

// Merged returns nil if the node is ready, and has nothing left of an isolation.
func (n *Node) Merged(ctx context.Context) error {
	if _, err := os.Stat(filepath.Join(n.Dir(), "isolation.db")); !errors.Is(err, fs.ErrNotExist) {
		return errors.Join(err, errors.New(n.Name+" still has its log of the isolation"))
	}
	return n.Ready(ctx)
}
