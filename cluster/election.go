package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/transport"
	"holdfast/cluster/internal/wire"
)

// Raft's safety does not depend on when an election starts, so nothing here can
// break it. What is at stake is speed: one candidate, at once, who can win.

const (
	pollTimeout = 250 * time.Millisecond
	// A vacancy is looked at again after an eighth of its age, within these bounds.
	minPollDelay = 3 * time.Millisecond
	maxPollDelay = 250 * time.Millisecond
	// A campaign gets this long, and twice as long at each retry, in case the disks are slow.
	campaignTime = 100 * time.Millisecond
	// startGrace lets nodes that start together all take part, so that leaders begin spread.
	startGrace = 300 * time.Millisecond
)

// stance is what a voter thinks of an election.
type stance uint64

const (
	following stance = iota // It can still reach a leader, or has no vote.
	willing                 // It knows of none.
	occupied                // It leads, or is campaigning.
)

// rank decides between voters whose logs are equally long. Each ranks itself,
// so that all compare the same numbers even when their views differ.
type rank uint64

const (
	rankLeaving rank = iota
	rankUnwanted
	rankOrdinary
	rankPreferred
)

// standing is a voter's answer to a poll.
type standing struct {
	name   string
	stance stance
	rank   rank
	log    position // Of its last entry.
}

func (s standing) encode() []byte {
	return s.log.append(wire.AppendUints(nil, uint64(s.stance), uint64(s.rank)))
}

func decodeStanding(name string, encoded []byte) (standing, error) {
	r := wire.NewReader(encoded)
	s := standing{name, stance(r.Uint()), rank(r.Uint()), readPosition(r)}
	return s, r.Close()
}

// chooseCandidate returns the voter who should campaign, or "" if nobody should yet.
func chooseCandidate(place placement, standings []standing) string {
	var electors []standing
	for _, s := range standings {
		switch s.stance {
		case occupied:
			return ""
		case willing:
			electors = append(electors, s)
		}
	}
	if len(electors) < place.majority() {
		return ""
	}
	return slices.MaxFunc(electors, func(a, b standing) int {
		return cmp.Or(a.log.compare(b.log), cmp.Compare(a.rank, b.rank),
			slices.Index(place.voters, b.name)-slices.Index(place.voters, a.name))
	}).name
}

func (g *group) outlook() groupOutlook { return g.node.roster.outlook().groups[g.id] }

func (g *group) standing(ctx context.Context) (standing, error) {
	// An append of term 0 changes nothing. Waiting for it lets a dead leader's
	// last entry reach the log, where it may decide who can win.
	if err := g.injectAppend(ctx, 0); err != nil {
		return standing{}, err
	}
	o := g.outlook()
	s := standing{name: g.node.name, rank: g.rank(o), log: g.lastEntry()}
	switch role := g.raft.State(); {
	case role == raft.Leader, role == raft.Candidate && time.Now().Before(*g.contesting.Load()):
		s.stance = occupied
	case o.holder == "" && g.seats().votes(g.transport.Self):
		s.stance = willing
	}
	return s, nil
}

func (g *group) lastEntry() position {
	var last position
	last.term, last.index = g.store.Last()
	if applied := g.replica.position(); applied.compare(last) > 0 {
		return applied // A snapshot has replaced the log.
	}
	return last
}

// poll returns the standings of those voters who answer in time.
func (g *group) poll(voters []string) (standings []standing) {
	ctx, cancel := context.WithTimeout(g.node.ctx, pollTimeout)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, name := range voters {
		asking.Go(func() {
			reply, err := g.node.mesh.Call(ctx, name, g.route(servicePoll), nil)
			if err != nil {
				return
			}
			if s, err := decodeStanding(name, reply); err == nil {
				mu.Lock()
				defer mu.Unlock()
				standings = append(standings, s)
			}
		})
	}
	asking.Wait()
	return standings
}

// vacancy is a time for which a group has a quorum and no leader.
type vacancy struct {
	since     time.Time
	campaigns int
}

// fill campaigns if this node is the one who should, and says when to look again.
func (g *group) fill(v *vacancy, o groupOutlook) time.Duration {
	if v.since.IsZero() {
		v.since = time.Now()
	}
	if grace := startGrace - time.Since(g.node.started); grace > 0 && o.awaited {
		return grace
	}
	// Ours is read first. Read last, it might hold the first entry of a winner
	// who had answered just before campaigning, and so look the longest.
	term := g.raft.CurrentTerm()
	ours, err := g.standing(g.node.ctx)
	if err == nil && ours.stance == willing {
		others := g.poll(o.others)
		// With every voter there, this is a handover, and its heir may be a moment late to hear of it.
		heirLate := len(others) == len(o.voters)-1 && time.Since(v.since) < handoverTime &&
			slices.ContainsFunc(others, func(s standing) bool {
				return s.stance == following && (s.rank == rankPreferred || g.unfit.Load() && s.rank > ours.rank)
			})
		if !heirLate && chooseCandidate(o.placement, append(others, ours)) == ours.name && g.raft.CurrentTerm() == term {
			g.campaign(campaignTime << min(v.campaigns, 5))
			v.campaigns++
		}
	}
	return min(max(time.Since(v.since)/8, minPollDelay), maxPollDelay)
}

// campaign starts an election that voters join even if Raft still believes in
// its leader. Its errors mean shutdown, and so need no handling.
func (g *group) campaign(allowance time.Duration) {
	// Raft ignores TimeoutNow in a candidate, so it must first become a follower.
	// A pre-vote ends on hearing from its own term, a real one only from the next.
	for step := range uint64(2) {
		if g.raft.State() == raft.Candidate {
			_ = g.injectAppend(g.node.ctx, g.raft.CurrentTerm()+step)
		}
	}
	g.contesting.Store(new(time.Now().Add(allowance)))
	_ = g.transport.Inject(g.node.ctx, &raft.TimeoutNowRequest{RPCHeader: transport.Header(g.transport.Self)})
}

// injectAppend shows Raft an empty append from nobody. Unless its term is past,
// that makes Raft a follower without a leader, which is always safe.
func (g *group) injectAppend(ctx context.Context, term uint64) error {
	return g.transport.Inject(ctx, &raft.AppendEntriesRequest{RPCHeader: transport.Header(""), Term: term})
}
