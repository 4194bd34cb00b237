package cluster

import (
	"context"
	"fmt"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/topology"
)

// The versions of a cluster. Each is also the format of its nodes' data directories and of its backups.
const (
	// version1 is that of the first release, which knows no other.
	version1 = 1
	// Version2 is the first version after that of the first release.
	Version2 = 2

	// This build speaks every version from oldestVersion to latestVersion.
	oldestVersion = version1
	latestVersion = Version2
)

// Version returns the cluster's version, which says what may be written: a record, field or
// message that a version introduced may be stored or sent only once Version has reached it.
// The cluster's version rises when every member is linked and speaks a later one. This node reports
// it once its data directory has the new format. It never goes down, and is one atomic read.
func (n *Node) Version() int { return int(n.version.Load()) }

// commonVersion returns the latest version that every member of topo speaks, or 0 if one of them
// cannot say. A member that is down or leaving may come back as an older build, and a drained
// one still stores replicas, so each of them counts until it has been removed.
func (cs *clusterState) commonVersion(topo *topology.Topology) int {
	common := latestVersion
	for _, m := range topo.Members {
		who, present := cs.present[m.ServerID]
		if !present || cs.leaving[m.Name] {
			return 0
		}
		common = min(common, who.MaxVersion)
	}
	return common
}

// checkJoinerVersion refuses a node that does not speak the cluster's version.
func checkJoinerVersion(name string, speaks link.Versions, version int) error {
	switch {
	case speaks.MaxVersion < version:
		return fmt.Errorf("%s speaks versions up to %d, and the cluster is at version %d: upgrade %[1]s", name, speaks.MaxVersion, version)
	case speaks.MinVersion > version:
		return fmt.Errorf("%s speaks versions from %d, and the cluster is at version %d: upgrade the cluster", name, speaks.MinVersion, version)
	}
	return nil
}

// awaitFormat returns once the data directory is marked with the latest version that this node has
// heard of. A peer passes on a new version before it sends anything that needs it. So if what peers
// send is stored only after this wait, an older build never opens a directory with records that it does not know.
func (n *Node) awaitFormat(ctx context.Context) error {
	for cs := n.state(); n.Version() < cs.topology.Version(); cs = n.state() {
		select {
		case <-cs.changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
