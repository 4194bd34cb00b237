package cluster

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"holdfast/cluster/internal/raftnode"
	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wire"
)

// Raft waits for a random timeout before an election. Here the voters poll each other as soon as the leader
// is gone, and the one who can win campaigns at once. Raft's safety does not depend on when an election
// starts, so a mistake in this file can cost only time.
//
// While a replica moves, the logs can end in different configurations. The longest log must win, with a majority
// of its own last configuration, even if that gives it no vote (Ongaro's dissertation, 4.2.2). The library
// never lets such a replica campaign, so without this file the group would stay without a leader.

const (
	pollTimeout = 250 * time.Millisecond
	// The next poll comes after an eighth of the time that the group has had no leader, within these bounds.
	minPollDelay = 3 * time.Millisecond
	maxPollDelay = 250 * time.Millisecond
	// A campaign gets this long, and twice as long at each retry, in case the disks are slow.
	campaignTime = 100 * time.Millisecond
	// startGrace lets nodes that start together all take part, so that leaders begin spread.
	startGrace = 300 * time.Millisecond
)

// voterState says whether a voter is ready for an election. Its numbers are part of the link's format.
type voterState uint64

const (
	voterFollowing voterState = iota // It can still reach a leader.
	voterWilling                     // It knows of no leader.
	voterBusy                        // It leads, or is campaigning.
)

// rank decides between voters whose logs are equally long. Each ranks itself, so that all compare
// the same numbers even when their views differ. The numbers are part of the link's format.
type rank uint64

const (
	rankLeaving rank = iota
	rankUnwanted
	rankOrdinary
	rankPreferred
)

// pollReply is a voter's answer to a poll.
type pollReply struct {
	name  string
	state voterState
	rank  rank
	log   store.Position // Of its last entry.
}

func (p pollReply) encode() []byte {
	return p.log.Append(wire.AppendUints(nil, uint64(p.state), uint64(p.rank)))
}

func decodePollReply(name string, encoded []byte) (pollReply, error) {
	r := wire.NewReader(encoded)
	p := pollReply{name, voterState(r.Uint()), rank(r.Uint()), store.ReadPosition(r)}
	return p, r.Close()
}

// chooseCandidate returns the replica who should campaign, or "" if nobody should yet.
// Equal logs have the same configuration, so those who are tied for the longest all choose alike.
func chooseCandidate(config topology.Placement, replies []pollReply) string {
	willing := map[string]pollReply{}
	for _, p := range replies {
		switch p.state {
		case voterBusy:
			return ""
		case voterWilling:
			willing[p.name] = p
		}
	}
	if !config.HasQuorum(func(name string) bool { return willing[name].state == voterWilling }) {
		return ""
	}
	best := slices.MaxFunc(slices.Collect(maps.Values(willing)), func(a, b pollReply) int { return a.log.Compare(b.log) })
	for _, name := range slices.Backward(config.Voters) {
		p, isWilling := willing[name]
		if isWilling && p.log == best.log && (p.rank >= best.rank || !config.Votes(best.name)) {
			best = p
		}
	}
	return best.name
}

// answerPoll returns this node's own reply.
func (g *group) answerPoll(ctx context.Context) (pollReply, error) {
	// A dead leader's last entry may still be waiting for Raft. It must be in the log first, since it may decide who can win.
	if err := g.raft.Flush(ctx); err != nil {
		return pollReply{}, err
	}
	gs := g.state()
	p := pollReply{name: g.node.name, rank: g.rank(gs), log: g.lastEntry()}
	switch role := g.raft.Role(); {
	case role == raftnode.Leader, role == raftnode.Candidate && time.Now().Before(*g.campaignUntil.Load()):
		p.state = voterBusy
	case gs.raftLeader == "":
		p.state = voterWilling
	}
	return p, nil
}

func (g *group) lastEntry() store.Position {
	var last store.Position
	last.Term, last.Index = g.log.Last()
	if applied := g.replica.Applied(); applied.Compare(last) > 0 {
		return applied // A snapshot has replaced the log.
	}
	return last
}

// poll returns the replies of those voters who answer in time.
func (g *group) poll(voters []string) (replies []pollReply) {
	ctx, cancel := context.WithTimeout(g.node.ctx, pollTimeout)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, name := range voters {
		asking.Go(func() {
			encoded, err := g.node.mesh.Call(ctx, name, g.route(servicePoll), nil)
			if err != nil {
				return
			}
			if p, err := decodePollReply(name, encoded); err == nil {
				mu.Lock()
				defer mu.Unlock()
				replies = append(replies, p)
			}
		})
	}
	asking.Wait()
	return replies
}

// leaderless is a period in which a group has a quorum and no leader.
type leaderless struct {
	since     time.Time
	campaigns int
}

// elect campaigns if this node is the one who should, and says when to look again.
func (g *group) elect(period *leaderless, cs *clusterState) time.Duration {
	gs := cs.groups[g.id]
	if period.since.IsZero() {
		period.since = time.Now()
	}
	// A replica that is not known as a voter is seldom needed, so it first leaves the voters to themselves.
	if wait := campaignTime - time.Since(period.since); wait > 0 && !gs.Votes(g.node.name) {
		return wait
	}
	if grace := startGrace - time.Since(g.node.started); grace > 0 && gs.voterUnheard {
		return grace
	}
	if g.shouldCampaign(period, cs) {
		g.campaign(campaignTime << min(period.campaigns, 5))
		period.campaigns++
	}
	return min(max(time.Since(period.since)/8, minPollDelay), maxPollDelay)
}

func (g *group) shouldCampaign(period *leaderless, cs *clusterState) bool {
	gs := cs.groups[g.id]
	// Our own reply is read first. Were it read last, our log might hold the first entry
	// of a winner who had answered just before campaigning, and so look the longest.
	term := g.raft.Term()
	ours, err := g.answerPoll(g.node.ctx)
	if err != nil || ours.state != voterWilling {
		return false
	}
	config := cs.topology.Named(g.raft.Configuration())
	isLearner := config.Holds(ours.name) && !config.Votes(ours.name) && !gs.Votes(ours.name)
	if isLearner || len(config.Voters) == 0 {
		return false
	}
	unannounced := slices.DeleteFunc(slices.Clone(config.Voters), func(name string) bool {
		return name == ours.name || gs.Votes(name) || !cs.reaches(name)
	})
	others := g.poll(slices.Concat(gs.otherVoters, unannounced))

	// If every voter answers, the leader has not died but handed over. Its transferee may be a moment late to hear of that.
	handingOver := len(others) == len(gs.Voters)-1 && time.Since(period.since) < handoverTime
	lateTransferee := func(p pollReply) bool {
		return p.state == voterFollowing && (p.rank == rankPreferred || g.shouldStepAside() && p.rank > ours.rank)
	}
	if handingOver && slices.ContainsFunc(others, lateTransferee) {
		return false
	}
	return chooseCandidate(config, append(others, ours)) == ours.name && g.raft.Term() == term
}

// campaign starts an election. For as long as the allowance lasts, the other voters start none.
func (g *group) campaign(allowance time.Duration) {
	g.campaignUntil.Store(new(time.Now().Add(allowance)))
	g.raft.Campaign()
}
