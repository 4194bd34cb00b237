package node

import (
	"slices"

	"holdfast/cluster"
)

// usersAtOnce is how many changed users a shard is told of in one call. That holds a lock which its messages need too.
const usersAtOnce = 1000

func (h clusterHandler) DirectoryChanged(changes []cluster.Change, reset bool) {
	wasWhole := h.directory.Err() == nil
	users, err := h.directory.Apply(changes, reset)
	if err != nil {
		h.cfg.Logger.Error("cannot read a record of the directory; stepping aside until it is replaced or deleted", "error", err)
	}
	if h.directory.HasPendingAudit() {
		h.events.pendingInDirectory.Raise()
	}
	if isWhole := h.directory.Err() == nil; isWhole != wasWhole {
		for id := range h.shards {
			h.updateFitness(id)
		}
	}
	h.usersChanged(users)
}

func (n *Node) usersChanged(users []string) {
	for _, s := range n.runningShards() {
		for some := range slices.Chunk(users, usersAtOnce) {
			s.UsersChanged(some)
		}
	}
}
