package cluster

import (
	"context"
	"fmt"
	"time"
)

const (
	// stallTime is how long a write may take before the node steps aside.
	stallTime  = time.Second
	healthTick = stallTime / 4
)

// Done is closed when the node can take no further part: see Err. It leads nothing from
// then on, but carries messages until Close.
func (n *Node) Done() <-chan struct{} { return n.halted.Done() }

// Err returns why: ErrRemoved, or the fault of its disk. It is nil until then.
func (n *Node) Err() error { return context.Cause(n.halted) }

// halt stops the node at once from sending or answering Raft's RPCs, and tells the others.
func (n *Node) halt(cause error) {
	n.setHalted(cause)
	n.peers.setStalled(true)
}

func (n *Node) failDisk(cause error) {
	n.halt(fmt.Errorf("the disk has failed; free or replace it, then start the node again: %w", cause))
}

// watchDisk has the others treat this node as failed while a write hangs. Raft's
// heartbeats need no disk, so its leader would otherwise go on leading.
func (n *Node) watchDisk() {
	for stalled := false; n.ctx.Err() == nil && n.Err() == nil; n.sleep(healthTick) {
		writing, failure := n.data.Log.Health()
		switch {
		case failure != nil:
			n.failDisk(failure)
		case !stalled && writing >= stallTime && !n.pause.Within(stallTime):
			stalled = true
			n.logger.Error("a write to the disk hangs; stepping aside until it ends", "data", n.data.Path)
			n.peers.setStalled(true)
		case stalled && writing < stallTime:
			stalled = false
			n.logger.Warn("the disk answers again", "data", n.data.Path)
			n.peers.setStalled(false)
		}
	}
}
