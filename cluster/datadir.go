package cluster

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/wal"
)

const manifestName = "node.json"

// manifest says whose data directory this is, what was fixed at its creation, and who the members are.
type manifest struct {
	Format      int      `json:"format"` // The cluster's version. It covers the manifest, the log and the snapshots.
	Name        string   `json:"name"`
	Shards      int      `json:"shards"`
	Replicas    int      `json:"replicas"`
	Founders    []string `json:"founders"` // Sorted.
	Incarnation uint64   `json:"incarnation"`
	Disk        string   `json:"disk"` // Random.
	Seat        string   `json:"seat"` // "" until a founder knows whether it is a first disk.
	Chart       *chart   `json:"chart"`
}

// settings are what every node of a cluster must agree on.
func (m manifest) settings() map[string]string {
	return map[string]string{
		"shard count":              strconv.Itoa(m.Shards),
		"replica count":            strconv.Itoa(m.Replicas),
		"list of founding members": strings.Join(m.Founders, ","),
	}
}

// dataDir is an open, locked data directory.
type dataDir struct {
	manifest
	writing sync.Mutex // Guards Seat and Chart.
	path    string
	lock    *os.File
	log     *wal.Log
}

func openDataDir(cfg Config) (*dataDir, error) {
	d := &dataDir{path: cfg.Dir}
	if err := d.open(cfg); err != nil {
		return nil, fmt.Errorf("data directory %s: %w", cfg.Dir, errors.Join(err, d.close()))
	}
	return d, nil
}

func (d *dataDir) open(cfg Config) (err error) {
	if err := d.takeLock(); err != nil {
		return err
	}
	isNew, err := d.readManifest(cfg)
	if err != nil {
		return err
	}
	if err := d.openLog(isNew); err != nil {
		return err
	}
	// The clock keeps incarnations apart even if the directory is lost.
	return d.update(func(m *manifest) { m.Incarnation = max(m.Incarnation+1, uint64(time.Now().UnixMilli())) })
}

func (d *dataDir) openLog(isNew bool) (err error) {
	logDir := filepath.Join(d.path, "log")
	if files, _ := os.ReadDir(logDir); len(files) == 0 && !isNew {
		return errors.New("its log is missing") // And with it the votes that this node has cast.
	}
	if d.log, err = wal.Open(logDir, wal.SegmentSize); err != nil || !isNew {
		return err
	}
	_, err = os.Stat(filepath.Join(d.path, "groups"))
	if _, last := d.log.Group(uint64(directoryGroup)).Span(); last > 0 || err == nil {
		return fmt.Errorf("it has a log, but no %s", manifestName)
	}
	return wal.SyncDir(filepath.Dir(filepath.Clean(d.path)))
}

func (d *dataDir) takeLock() (err error) {
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	if d.lock, err = os.OpenFile(filepath.Join(d.path, "lock"), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return err
	}
	err = syscall.Flock(int(d.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return errors.New("another process is using it")
	}
	return err
}

func (d *dataDir) readManifest(cfg Config) (isNew bool, err error) {
	latest := cfg.versions().MaxVersion
	text, err := os.ReadFile(filepath.Join(d.path, manifestName))
	if errors.Is(err, fs.ErrNotExist) {
		d.manifest = manifest{
			Format:   oldestVersion,
			Name:     cfg.Name,
			Shards:   cmp.Or(cfg.Shards, defaultShards),
			Replicas: cmp.Or(cfg.Replicas, defaultReplicas),
			Founders: cfg.founders(),
			Disk:     randomID(),
		}
		if len(d.Founders) == 1 { // There is no other founder, which might be an older build.
			d.Format = latest
		}
		d.Chart = foundingChart(d.manifest, cfg.Peers)
		return true, nil
	}
	if err != nil {
		return false, err
	}
	switch err := json.Unmarshal(text, &d.manifest); {
	case d.Format > latest:
		return false, fmt.Errorf("it has format %d, and this version knows only up to %d", d.Format, latest)
	case err != nil || d.Format < 1 || d.Shards < 1 || d.Shards > maxShards || d.Replicas < 1 || d.Chart.check(d.Shards) != nil:
		return false, errors.Join(fmt.Errorf("%s is damaged", manifestName), err)
	case cfg.Name != "" && d.Name != cfg.Name:
		return false, fmt.Errorf("it belongs to node %q, not %q", d.Name, cfg.Name)
	case cfg.Shards != 0 && cfg.Shards != d.Shards:
		return false, fmt.Errorf("it was created with %d shards, not %d", d.Shards, cfg.Shards)
	case cfg.Replicas != 0 && cfg.Replicas != d.Replicas:
		return false, fmt.Errorf("it was created with %d replicas, not %d", d.Replicas, cfg.Replicas)
	case d.Chart.member(d.Name) == nil || d.Seat != "" && d.Chart.seated(d.Seat) == nil:
		return false, ErrRemoved
	case slices.ContainsFunc(cfg.Peers, func(p Peer) bool { return d.Chart.member(p.Name) == nil && !slices.Contains(d.Founders, p.Name) }):
		return false, fmt.Errorf("it was created with the members %v, not %v; a later node joins by itself", d.Founders, cfg.founders())
	}
	d.Chart = d.Chart.withClusterVersion(d.Format)
	return false, nil
}

// found gives each of a founder's groups its first entry, which is the same on every
// founder. The manifest is written afterwards, so a crash here is made good by
// the next start.
func (d *dataDir) found() error {
	for id, place := range placeGroups(manifest{Founders: d.Founders, Shards: d.Shards, Replicas: d.Replicas}) {
		store := d.log.Group(uint64(id))
		if _, last := store.Span(); last > 0 || !place.holds(d.Name) {
			continue
		}
		entry := &raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(place.configuration())}
		if err := store.StoreLog(entry); err != nil {
			return err
		}
	}
	return d.update(func(m *manifest) { m.Seat = m.Name })
}

// update edits the manifest, and writes it.
func (d *dataDir) update(edit func(*manifest)) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	edit(&d.manifest)
	d.Format = max(d.Format, d.Chart.clusterVersion())
	text, err := json.MarshalIndent(d.manifest, "", "  ")
	if err != nil {
		return err
	}
	path := filepath.Join(d.path, manifestName)
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(append(text, '\n'))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return errors.Join(os.Rename(file.Name(), path), wal.SyncDir(d.path))
}

// snapshots opens a group's snapshots, and checks that the log takes up where
// they leave off. One is kept: the entries that would follow an older one are gone.
func (d *dataDir) snapshots(id groupID, logger *raftLogger) (raft.SnapshotStore, error) {
	base := filepath.Join(d.path, "groups", strconv.Itoa(int(id)))
	store, err := raft.NewFileSnapshotStoreWithLogger(base, 1, logger)
	if err != nil {
		return nil, err
	}
	unfinished, _ := fs.Glob(os.DirFS(base), "snapshots/*.tmp") // Only a bad pattern is an error.
	for _, name := range unfinished {
		if err := os.RemoveAll(filepath.Join(base, name)); err != nil {
			return nil, err
		}
	}
	list, err := store.List()
	if err != nil {
		return nil, err
	}
	first, _ := d.log.Group(uint64(id)).Span()
	if len(list) == 0 && first > 1 || len(list) > 0 && first > list[0].Index+1 {
		return nil, errors.New("its snapshot or the start of its log is missing")
	}
	return store, nil
}

func (d *dataDir) close() (err error) {
	if d.log != nil {
		err = d.log.Close()
	}
	if d.lock != nil {
		err = errors.Join(err, d.lock.Close())
	}
	return err
}
