package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"holdfast/cluster/internal/link"
	"holdfast/internal/platform/wake"
)

// petitionDelay paces a node that asks to be let in.
const petitionDelay = 200 * time.Millisecond

// ErrRemoved says that a data directory is no longer a member's.
var ErrRemoved = errors.New("this node has been removed from the cluster, or replaced: to bring it back, empty its data directory and use --join")

// admission is the answer to a petition, which is a member's entry for the chart.
type admission struct {
	Refusal  string   `json:"refusal,omitempty"` // Asking again will not help.
	Manifest manifest `json:"manifest"`
}

func randomID() string { return strings.ToLower(rand.Text()[:12]) }

// Join makes an empty data directory that of a member of the cluster which has a node at
// one of the addresses. It tries until ctx ends. With a directory that is in use already, it does nothing.
func Join(ctx context.Context, cfg Config, addresses []string) error {
	if err := cfg.check(); err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(cfg.Dir, manifestName)); !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	d := &dataDir{path: cfg.Dir}
	defer d.close()
	// The disk is tried first: an admission would unseat whoever had this name.
	if err := errors.Join(d.takeLock(), d.openLog(true)); err != nil {
		return fmt.Errorf("data directory %s: %w", cfg.Dir, err)
	}
	m, err := petition(ctx, cfg, memberEntry{Name: cfg.Name, Address: cfg.address(), Zone: cfg.Zone, Disk: randomID()}, addresses)
	if err != nil {
		return err
	}
	return d.update(func(ours *manifest) { *ours = m })
}

func petition(ctx context.Context, cfg Config, self memberEntry, addresses []string) (manifest, error) {
	request, _ := json.Marshal(self) // These types always marshal.
	var complained time.Time
	for i := 0; ; i++ {
		address := addresses[i%len(addresses)]
		var answer admission
		reply, err := link.RequestJoin(ctx, address, cfg.secrets(), cfg.versions(), request)
		if err == nil {
			err = json.Unmarshal(reply, &answer)
		}
		switch m := answer.Manifest; {
		case link.IsMismatch(err):
			return m, fmt.Errorf("cannot join through %s: %w", address, err)
		case answer.Refusal != "":
			return m, fmt.Errorf("cannot join through %s: %s", address, answer.Refusal)
		case err == nil:
			return m, m.Chart.check(m.Shards)
		case time.Since(complained) >= repeatDelay && ctx.Err() == nil:
			complained = time.Now()
			cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).Warn("waiting to join the cluster", "through", address, "cause", err)
		}
		if err := wake.Sleep(ctx, petitionDelay); err != nil {
			return manifest{}, err
		}
	}
}

// AnswerJoin lets a node in, under a new name or in place of a lost disk.
func (r router) AnswerJoin(ctx context.Context, speaks link.Versions, request []byte) ([]byte, error) {
	var b memberEntry
	if err := json.Unmarshal(request, &b); err != nil {
		return nil, err
	}
	b.Seat = b.Name + seatMark + b.Disk
	var refusal error
	c, err := r.amend(ctx, func(c *chart) error {
		refusal = errors.Join(checkName(b.Name), checkJoinerVersion(b.Name, speaks, c.clusterVersion()), c.admit(b, r.roster.outlook()))
		return refusal
	})
	switch {
	case refusal != nil:
		r.logger.Warn("refused to let a node join", "peer", b.Name, "cause", refusal)
		return json.Marshal(admission{Refusal: refusal.Error()})
	case err != nil:
		return nil, err
	}
	r.logger.Info("a node has joined", "peer", b.Name, "address", b.Address)
	return json.Marshal(admission{Manifest: manifest{
		Name: b.Name, Shards: r.data.Shards, Replicas: r.data.Replicas, Founders: r.data.Founders, Disk: b.Disk, Seat: b.Seat, Chart: c,
	}})
}

func (c *chart) admit(b memberEntry, o *outlook) error {
	switch old := c.member(b.Name); {
	case old == nil && len(c.Members) >= maxNodes:
		return fmt.Errorf("a cluster has at most %d nodes", maxNodes)
	case old == nil:
		c.Members = append(c.Members, b)
		slices.SortFunc(c.Members, func(a, b memberEntry) int { return cmp.Compare(a.Name, b.Name) })
	case old.Seat == b.Seat: // It is asking again.
	case o.reaches(b.Name):
		return fmt.Errorf("a node named %s is running at %s", b.Name, old.Address)
	default:
		b.Drained = old.Drained
		*old = b
	}
	return nil
}

// findSeat settles what a founder's empty data directory means: that the cluster is new, or
// that this node has lost its disk. A majority of the founders can tell, and it could do nothing without one.
func (n *Node) findSeat(cfg Config) error {
	began := time.Now()
	for {
		o := n.roster.outlook()
		self, grace := o.chart.member(n.name), time.After(startGrace/4)
		switch founders := len(n.data.Founders); {
		case self == nil:
			return ErrRemoved
		case self.Disk == n.data.Disk && self.Seat != n.name:
			return n.data.update(func(m *manifest) { m.Seat, m.Chart = self.Seat, o.chart })
		case !self.owns(n.data.Disk):
			if err := n.replaceLostDisk(cfg, o.chart); err != nil {
				return err
			}
			continue
		case o.heard == founders, o.chart.Version > 0, o.heard > founders/2 && time.Since(began) >= startGrace:
			return n.data.found()
		}
		select {
		case <-o.stale:
		case <-grace:
		case <-n.ctx.Done():
			return errNotRunning
		}
	}
}

func (n *Node) replaceLostDisk(cfg Config, c *chart) error {
	n.logger.Warn("the cluster knew this node with another data directory; joining as a new replica")
	var addresses []string
	for _, b := range c.Members {
		if b.Name != n.name {
			addresses = append(addresses, b.Address)
		}
	}
	m, err := petition(n.ctx, cfg, memberEntry{Name: n.name, Address: cfg.address(), Zone: cfg.Zone, Disk: n.data.Disk}, addresses)
	if err == nil {
		n.roster.adopt(m.Chart)
	}
	return err
}
