package cluster

import (
	"errors"
	"time"
)

const (
	// A disk is slow once a write and then probesToConfirm probes have each taken slowSync. One stall proves nothing.
	slowSync        = 250 * time.Millisecond
	probesToConfirm = 3
	// It has recovered after probesToRecover that took under half of that. They are many, because each change moves calls.
	probesToRecover = 20
)

var errSlowDisk = errors.New("the disk is slow: each write takes over " + slowSync.String())

// DiskErr returns nil unless the disk is so slow that the node hands what it leads to any replica whose disk is not.
func (n *Node) DiskErr() error {
	if n.slowDisk.Load() {
		return errSlowDisk
	}
	return nil
}

// watchDiskSpeed probes only a disk that is suspect or slow. A node that leads nothing may have no writes of its own to judge by.
func (n *Node) watchDiskSpeed() {
	slow := func(took time.Duration) bool { return took >= slowSync && !n.pause.Within(took) }
	quick := func(took time.Duration) bool { return took < slowSync/2 }
	for ; n.ctx.Err() == nil; n.sleep(healthTick) {
		slowest := n.data.Log.TakeSlowestSync()
		switch wasSlow := n.slowDisk.Load(); {
		case !wasSlow && slow(slowest) && n.probeDisk(probesToConfirm, slow):
			n.logger.Error("the disk is slow; handing over to nodes whose disks are not", "data", n.data.Path, "sync", slowest)
			n.setSlowDisk(true)
		case wasSlow && n.probeDisk(probesToRecover, quick):
			n.logger.Warn("the disk is quick again", "data", n.data.Path)
			n.setSlowDisk(false)
		}
	}
}

// probeDisk reports whether so many probes in a row are as expected.
func (n *Node) probeDisk(probes int, expected func(took time.Duration) bool) bool {
	for range probes {
		took, err := n.data.Log.Probe()
		if err != nil || !expected(took) || n.ctx.Err() != nil { // watchDisk reports a failure.
			return false
		}
		n.sleep(healthTick)
	}
	return true
}

func (n *Node) setSlowDisk(slow bool) {
	n.slowDisk.Store(slow)
	n.peers.refresh()
}
