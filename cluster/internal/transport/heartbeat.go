package transport

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// heardLately is how long a follower's answer stands in for those to Raft's heartbeats. The library sends one every 300 to 600 ms,
// however busy the group is. With this added, a follower still hears from its leader twice in Raft's timeout of 3 s.
const heardLately = 500 * time.Millisecond

// contacts is when each follower last accepted an append. It is safe for concurrent use.
type contacts struct {
	mu   sync.Mutex
	term uint64
	last map[raft.ServerID]time.Time
}

// note takes in that a follower has accepted an append of a term.
func (c *contacts) note(follower raft.ServerID, term uint64, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if term > c.term {
		c.term, c.last = term, map[raft.ServerID]time.Time{}
	}
	if term == c.term && c.last != nil {
		c.last[follower] = now
	}
}

// needless reports whether a request is a heartbeat that would tell neither end anything new. To answer it here makes a leader
// that is cut off believe in its lease a moment longer. Nothing rests on that lease: a shard's answers wait for a commit.
func (c *contacts) needless(follower raft.ServerID, request *raft.AppendEntriesRequest, now time.Time) bool {
	if len(request.Entries) > 0 || request.PrevLogEntry != 0 || request.LeaderCommitIndex != 0 {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return request.Term == c.term && now.Sub(c.last[follower]) < heardLately
}
