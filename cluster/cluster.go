// Package cluster replicates opaque records among identical nodes. Records live
// in shards, each a Raft group whose leader alone changes them, and in one
// directory that every node reads locally. All groups share one authenticated
// link between each two nodes, and one log on each node's disk.
//
// [Open] a [Node] and start it with a [Handler], which is given a [Term] for each
// shard that the node comes to lead.
//
// The files of this package are what a running node does:
//
//   - Starting and stopping: config.go, open.go, node.go, join.go, disk_watch.go and slow_disk.go.
//   - Knowing the other nodes: router.go receives, peer_status.go is what they say, peers.go
//     tracks that, and cluster_state.go turns it into the [View] of view.go.
//   - Changing the members: members.go commits the topology, reconfigure.go has each group
//     follow it, and version.go says when the cluster's version may rise.
//   - Choosing leaders: election.go finds one, leadership.go moves it, and fitness.go keeps an unfit node out.
//   - Replicating: raft_group.go runs a group's terms, and term.go commits in them, with clock.go, delay_ack.go
//     and compaction.go. directory.go and directory_leader.go add the directory's compare-and-set,
//     and directory_staging.go its large updates.
//   - Operating: backup.go, restore.go, stored.go, checksum.go and metrics.go.
//
// The packages in internal are what it does that with. Package topology says where replicas and
// leaders should be, store holds the records and the data directory, and raftnode wraps hashicorp/raft.
// Below them, wal is the log on disk, link the connections, transport Raft's RPCs, and wire the encodings.
package cluster

import (
	"context"
	"errors"

	"holdfast/cluster/internal/store"
)

// Slots is the number of slots, which map onto the shards.
const Slots = 1024

// Slot returns the slot of a key. Stored records depend on it, so it never changes.
func Slot(key string) int {
	// FNV-1a, then a multiplication that brings every bit to bear on the top ten.
	hash := uint64(14695981039346656037)
	for i := range len(key) {
		hash = (hash ^ uint64(key[i])) * 1099511628211
	}
	return int((hash ^ hash>>32) * 0x9e3779b97f4a7c15 >> 54)
}

var (
	// ErrConflict says that the directory did not hold what an update expected.
	ErrConflict = errors.New("the directory has changed")
	// ErrNoQuorum says that this node cannot reach a majority of the directory's voters.
	ErrNoQuorum = errors.New("no quorum")
)

// Change sets one record. A nil Value deletes it; an empty one cannot be stored.
//
// Its fields are Key, a string, and Value, a []byte.
type Change = store.Change

// Handler is what a node serves. It may keep the values of records, but must not modify them.
type Handler interface {
	// Lead runs one term as the leader of a shard, in its own goroutine, and returns
	// soon after term.Done. Calls for one shard never overlap. If it returns
	// while the node still leads, it is called again with a new Term.
	Lead(term *Term)
	// DirectoryChanged gives the directory's committed changes, in order, from
	// one goroutine at a time. With reset, they replace all that came before.
	// It must not wait for UpdateDirectory or SyncDirectory, which wait for it.
	DirectoryChanged(changes []Change, reset bool)
	// Changed says that there is a new View. It must not block.
	Changed()
	// Receive takes ownership of a payload from Send, in the order of sending.
	// It must not block.
	Receive(from string, payload []byte)
	// Answer serves a Call, in its own goroutine.
	Answer(ctx context.Context, from string, request []byte) ([]byte, error)
}
