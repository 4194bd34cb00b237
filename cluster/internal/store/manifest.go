package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wal"
)

// ManifestName is the file of a data directory that holds its Manifest.
const ManifestName = "node.json"

// Manifest says whose data directory this is, what was fixed at the cluster's creation, and who the members are.
type Manifest struct {
	// Format is the cluster's version. It covers the manifest, the log and the snapshots.
	Format         int      `json:"format"`
	Name           string   `json:"name"`
	Shards         int      `json:"shards"`
	Replicas       int      `json:"replicas"`
	BootstrapPeers []string `json:"founders"` // The names of the first members, sorted.
	Incarnation    uint64   `json:"incarnation"`
	Disk           string   `json:"disk"` // A random ID.
	// ServerID is "" until a bootstrap peer knows whether the cluster is new or it has lost its disk.
	ServerID string             `json:"seat"`
	Topology *topology.Topology `json:"chart"`
}

// Settings returns what every node of a cluster must agree on. The keys are part of the link's format.
func (m *Manifest) Settings() map[string]string {
	return map[string]string{
		"shard count":              strconv.Itoa(m.Shards),
		"replica count":            strconv.Itoa(m.Replicas),
		"list of founding members": strings.Join(m.BootstrapPeers, ","),
	}
}

// Removed reports whether the topology no longer has this node with this disk.
func (m *Manifest) Removed() bool {
	return m.Topology.Member(m.Name) == nil || m.ServerID != "" && m.Topology.Server(m.ServerID) == nil
}

// ReadManifest sets d.Manifest, and refuses a format above maxFormat. If the directory is new, the error is fs.ErrNotExist.
func (d *Dir) ReadManifest(maxFormat int) error {
	text, err := os.ReadFile(filepath.Join(d.Path, ManifestName))
	if err != nil {
		return err
	}
	m := &d.Manifest
	err = json.Unmarshal(text, m)
	if m.Format > maxFormat { // Before any other check, because a later format may have other fields.
		return fmt.Errorf("it has format %d, and this version knows only up to %d", m.Format, maxFormat)
	}
	if err != nil || m.Format < 1 || m.Shards < 1 || m.Shards > topology.MaxShards || m.Replicas < 1 || m.Topology.Check(m.Shards) != nil {
		return errors.Join(fmt.Errorf("%s is damaged", ManifestName), err)
	}
	m.Topology = m.Topology.WithVersion(m.Format)
	return nil
}

// Update edits the manifest, and returns when that is on the disk. The format rises with the topology's version.
func (d *Dir) Update(edit func(*Manifest)) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	edit(&d.Manifest)
	d.Format = max(d.Format, d.Topology.Version())
	text, err := json.MarshalIndent(d.Manifest, "", "  ")
	if err != nil {
		return err
	}
	path := filepath.Join(d.Path, ManifestName)
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(append(text, '\n'))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return errors.Join(os.Rename(file.Name(), path), wal.SyncDir(d.Path))
}
