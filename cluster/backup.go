package cluster

import (
	"bufio"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wire"
)

// maxBackup bounds a backup once it is unpacked, in bytes.
const maxBackup = 4 << 30

// Backup is every group's records. Each group is of one instant, and no transaction spans two.
type Backup struct {
	header backupHeader
	groups []store.State
}

// backupHeader is a line of JSON, which any later version can still read. Each group's snapshot follows.
type backupHeader struct {
	Format   int       `json:"holdfast_backup"` // The cluster's version.
	Taken    time.Time `json:"taken"`
	Shards   int       `json:"shards"`
	Replicas int       `json:"replicas"`
}

func newBackup(shards, replicas int) *Backup {
	return &Backup{header: backupHeader{oldestVersion, time.Now().UTC().Truncate(time.Second), shards, replicas}}
}

// Taken returns when the backup was made.
func (b *Backup) Taken() time.Time { return b.header.Taken }

// Backup reads each group from its leader, while they all go on working.
func (n *Node) Backup(ctx context.Context) (*Backup, error) {
	if err := n.SyncDirectory(ctx); err != nil {
		return nil, fmt.Errorf("the directory: %w", err)
	}
	b := newBackup(n.data.Shards, n.data.Replicas)
	b.groups = append(b.groups, n.directory.replica.Clone())
	for _, g := range n.groups[topology.Directory+1:] {
		s, err := g.fetch(ctx)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", g.id, err)
		}
		b.groups = append(b.groups, s)
	}
	// The version is read last. A leader that wrote records of a new version has passed that version on before its answer.
	b.header.Format = n.state().topology.Version()
	return b, nil
}

func (g *group) fetch(ctx context.Context) (store.State, error) {
	for ; ; g.node.sleep(askAgainDelay) {
		gs := g.state()
		if !gs.Quorum {
			return store.State{}, ErrNoQuorum
		}
		encoded, err := g.node.call(ctx, gs.Leader, g.route(serviceBackup), nil)
		if err == nil {
			return store.DecodeState(encoded)
		}
		if ctx.Err() != nil || g.node.ctx.Err() != nil {
			return store.State{}, err
		}
	}
}

func (g *group) serveBackup() ([]byte, error) {
	t := g.term.Load()
	if t == nil || !t.announced.Load() {
		return nil, errTermEnded
	}
	// A deposed leader could not commit, so an empty commit shows that this replica has the latest records.
	if err := t.Commit(nil); err != nil {
		return nil, errTermEnded
	}
	return g.replica.Clone().Encode(), nil
}

// Write writes the backup with gzip, whose checksum guards it.
func (b *Backup) Write(to io.Writer) error {
	w, _ := gzip.NewWriterLevel(to, gzip.BestSpeed) // The level is valid. It remembers an error until Close.
	_ = json.NewEncoder(w).Encode(b.header)
	for _, s := range b.groups {
		// The directory's snapshot may have gigabytes, so it is written twice and never held.
		var size byteCounter
		_ = s.Write(&size)
		_, _ = w.Write(wire.AppendUints(nil, uint64(size)))
		_ = s.Write(w)
	}
	return w.Close()
}

type byteCounter int

func (c *byteCounter) Write(p []byte) (int, error) {
	*c += byteCounter(len(p))
	return len(p), nil
}

// ReadBackup reads and checks what Write wrote.
func ReadBackup(from io.Reader) (*Backup, error) {
	b := &Backup{}
	unpacked, err := gzip.NewReader(from)
	if err != nil {
		return nil, errors.New("it is not a Holdfast backup")
	}
	in := bufio.NewReader(io.LimitReader(unpacked, maxBackup))
	line, _ := in.ReadSlice('\n')
	err = json.Unmarshal(line, &b.header)
	switch h := b.header; {
	case h.Format > latestVersion:
		return nil, fmt.Errorf("the backup has format %d, and this version knows only up to %d", h.Format, latestVersion)
	case err != nil || h.Format < 1 || h.Shards < 1 || h.Shards > topology.MaxShards || h.Replicas < 1 || h.Replicas > topology.MaxReplicas:
		return nil, errors.New("it is not a Holdfast backup")
	}
	rest, err := io.ReadAll(in)
	r := wire.NewReader(rest)
	for len(b.groups) <= b.header.Shards && err == nil {
		var s store.State
		s, err = store.DecodeState(r.Bytes())
		b.groups = append(b.groups, s)
	}
	if err != nil || r.Close() != nil {
		return nil, errors.New("the backup is damaged, or cut short")
	}
	return b, nil
}

// Directory returns the directory's records, as a Handler would be given them.
func (b *Backup) Directory() []Change {
	return slices.DeleteFunc(b.groups[topology.Directory].Records.Sorted(), isInternal)
}

// Shards returns the number of shards.
func (b *Backup) Shards() int { return b.header.Shards }

// Records yields a shard's records in the order of their keys, as a Term would.
func (b *Backup) Records(shard int) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for _, record := range b.groups[int(topology.Directory)+1+shard].Records.Sorted() {
			if !isInternal(record) && !yield(record.Key, record.Value) {
				return
			}
		}
	}
}
