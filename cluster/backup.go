package cluster

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"holdfast/cluster/internal/wire"
)

// maxBackup bounds a backup once it is unpacked, in bytes.
const maxBackup = 4 << 30

// Backup is every group's records. Each group is of one instant, and no transaction spans two.
type Backup struct {
	header backupHeader
	groups []state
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
	b.groups = append(b.groups, n.directory.replica.clone())
	for _, g := range n.groups[directoryGroup+1:] {
		s, err := g.fetch(ctx)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", g.id, err)
		}
		b.groups = append(b.groups, s)
	}
	// The version is read last. A leader that wrote records of a new version has passed that version on before its answer.
	b.header.Format = n.roster.outlook().chart.clusterVersion()
	return b, nil
}

func (g *group) fetch(ctx context.Context) (state, error) {
	for ; ; g.node.sleep(askAgainDelay) {
		o := g.outlook()
		if !o.Quorum {
			return state{}, ErrNoQuorum
		}
		encoded, err := g.node.call(ctx, o.Leader, g.route(serviceBackup), nil)
		if err == nil {
			return decodeState(encoded)
		}
		if ctx.Err() != nil || g.node.ctx.Err() != nil {
			return state{}, err
		}
	}
}

func (g *group) serveBackup() ([]byte, error) {
	// The commit shows that this leader has not been deposed.
	if t := g.term.Load(); t == nil || !t.announced.Load() || t.Commit(nil) != nil {
		return nil, errTermEnded
	}
	return g.replica.clone().encode(), nil
}

func (s state) encode() []byte {
	var b bytes.Buffer
	_ = s.write(&b) // A Buffer has no errors.
	return b.Bytes()
}

func decodeState(encoded []byte) (state, error) {
	r := detachedReplica()
	err := r.Restore(io.NopCloser(bytes.NewReader(encoded)))
	return r.state, err
}

// detachedReplica is one that tells nobody of its changes.
func detachedReplica() *replica {
	return &replica{state: state{records: table{}, receipts: table{}}, changed: func(position, []Change, bool) {}, stored: func(uint64) {}}
}

// Write writes the backup with gzip, whose checksum guards it.
func (b *Backup) Write(to io.Writer) error {
	w, _ := gzip.NewWriterLevel(to, gzip.BestSpeed) // The level is valid. It remembers an error until Close.
	_ = json.NewEncoder(w).Encode(b.header)
	for _, s := range b.groups {
		_, _ = w.Write(wire.AppendBytes(nil, s.encode()))
	}
	return w.Close()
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
	switch err, h := json.Unmarshal(line, &b.header), &b.header; {
	case h.Format > latestVersion:
		return nil, fmt.Errorf("the backup has format %d, and this version knows only up to %d", h.Format, latestVersion)
	case err != nil || h.Format < 1 || h.Shards < 1 || h.Shards > maxShards || h.Replicas < 1 || h.Replicas > maxReplicas:
		return nil, errors.New("it is not a Holdfast backup")
	}
	rest, err := io.ReadAll(in)
	r := wire.NewReader(rest)
	for len(b.groups) <= b.header.Shards && err == nil {
		var s state
		s, err = decodeState(r.Bytes())
		b.groups = append(b.groups, s)
	}
	if err != nil || r.Close() != nil {
		return nil, errors.New("the backup is damaged, or cut short")
	}
	return b, nil
}

// Directory returns the directory's records, as a Handler would be given them.
func (b *Backup) Directory() []Change {
	return slices.DeleteFunc(b.groups[directoryGroup].records.sorted(), func(c Change) bool { return c.Key == chartKey })
}
