package isolation

import (
	"time"

	"holdfast/cluster"
)

const (
	// quorumWait leaves time for a link to be dialled again or to take a detour, and yet serves an emergency within 3 s.
	quorumWait = 1500 * time.Millisecond
	// leaderWait is for a group that has a quorum, so that an election is to be expected. Raft's own timeout is 3 s.
	leaderWait = 3500 * time.Millisecond
	// electionWait is for a lost group whose quorum has just come back. If the islands that meet
	// went on serving, they would merge their calls into one, only to move them again a moment later.
	electionWait = time.Second
)

// Outage follows one Raft group. Its zero value is that of a group which is served.
type Outage struct {
	withoutQuorum, withQuorum, withoutLeader time.Time // Since when. Each is zero while that does not hold.
	isLost                                   bool
}

// IsServed reports whether a group has a leader that can commit.
func IsServed(group cluster.Shard) bool { return group.Quorum && group.Leader != "" }

// Observe takes in how the group stands now, and returns for how long it has been lost. A group stays lost until it is
// served again, but for the time of an election.
// mayElect is false while no leader can be expected for another cause, as before the first provisioning.
func (o *Outage) Observe(group cluster.Shard, mayElect bool, now time.Time) (lostFor time.Duration, isLost bool) {
	if IsServed(group) {
		*o = Outage{}
		return 0, false
	}
	since := func(start *time.Time, holds bool) time.Duration {
		switch {
		case !holds:
			*start = time.Time{}
			return 0
		case start.IsZero():
			*start = now
		}
		return now.Sub(*start)
	}
	lostFor = max(since(&o.withoutQuorum, !group.Quorum)-quorumWait, since(&o.withoutLeader, mayElect)-leaderWait)
	o.isLost = o.isLost || lostFor >= 0
	isElecting := since(&o.withQuorum, group.Quorum) < electionWait && group.Quorum
	return max(lostFor, 0), o.isLost && !isElecting
}
