package node

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"holdfast/cluster"
	"holdfast/internal/auth/secret"
	"holdfast/internal/model"
	"holdfast/internal/node/floating"
	"holdfast/internal/platform/wake"
)

// A node without a quorum cannot tell from the link whether the others are down or it is itself cut off.
// So it asks their SIP addresses, on the clients' network: if it reaches a majority there, its clients probably do too.

const (
	// neighborsFile keeps those addresses, for a node that starts while it is cut off.
	neighborsFile = "neighbors.json"
	askInterval   = 250 * time.Millisecond
	// agreeingRounds must pass before a node steps back, or stops doing so. When all links fail
	// at once, another node notices a moment after this one, and until then claims a quorum.
	agreeingRounds = 2
	// maxNeighbors bounds the nodes that are asked in one round.
	maxNeighbors = 8
)

type neighbors struct {
	addresses atomic.Pointer[map[string]netip.AddrPort] // By name.
	heard     atomic.Pointer[neighborNews]
	isAsking  atomic.Bool
}

// neighborNews is what the rounds so far have found.
type neighborNews struct {
	rounds   int
	majority netip.AddrPort // A node that has a quorum and serves, if it is valid.
	terms    []uint64       // The highest of each shard that any has reported.
	// dissent counts the latest rounds that disagree with majority on whether there is such a node.
	dissent int
	// foundQuorum says that a node had one in the latest round, even if it could not serve yet.
	foundQuorum bool
}

func (b *neighbors) load(n *Node) {
	addresses := map[string]netip.AddrPort{}
	text, err := os.ReadFile(filepath.Join(n.cfg.Dir, neighborsFile))
	if err == nil {
		err = json.Unmarshal(text, &addresses)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		n.cfg.Logger.Warn("cannot read the other nodes' SIP addresses; they are learned again from the link", "cause", err)
	}
	b.addresses.Store(&addresses)
}

func (b *neighbors) remember(n *Node) {
	known, now := *b.addresses.Load(), map[string]netip.AddrPort{}
	for name, m := range n.membersByName() {
		address := known[name]
		if m.SIP.IsValid() {
			address = m.SIP
		}
		if address.IsValid() && name != n.cfg.Name {
			now[name] = address
		}
	}
	if maps.Equal(known, now) {
		return
	}
	b.addresses.Store(&now)
	text, _ := json.Marshal(now)   // These types always marshal.
	n.isolator.workers.Go(func() { // A disk that hangs must not hold up the decisions.
		if err := os.WriteFile(filepath.Join(n.cfg.Dir, neighborsFile), text, 0o600); err != nil {
			n.cfg.Logger.Warn("cannot store the other nodes' SIP addresses", "cause", err)
		}
	})
}

func lacksQuorum(view *cluster.View) bool {
	return !view.Directory.Quorum || slices.ContainsFunc(view.Shards, func(s cluster.Shard) bool { return !s.Quorum })
}

func (i *isolator) askNeighborsIfCutOff(ctx context.Context) {
	b := &i.neighbors
	if !lacksQuorum(i.cluster.View()) || b.isAsking.Swap(true) {
		return
	}
	i.workers.Go(func() {
		defer b.isAsking.Store(false)
		defer b.heard.Store(&neighborNews{})
		for lacksQuorum(i.cluster.View()) {
			was := b.heard.Load()
			now := i.askRound(*was)
			b.heard.Store(now)
			i.wake.Raise()
			if !slices.Equal(was.terms, now.terms) {
				i.rolesChanged()
			}
			if wake.Sleep(ctx, askInterval) != nil {
				return
			}
		}
	})
}

func (i *isolator) askRound(news neighborNews) *neighborNews {
	type answer struct {
		from   netip.AddrPort
		report *model.NeighborReport
	}
	answers, asked := make(chan answer, maxNeighbors+1), 0
	for name, address := range *i.neighbors.addresses.Load() { // Each round may pick others.
		if !i.membersByName()[name].Alive && (asked < maxNeighbors || address == news.majority) {
			asked++
			go func() { answers <- answer{address, i.askNeighbor(address, &model.NeighborQuery{})} }()
		}
	}
	var majority netip.AddrPort
	terms := make([]uint64, len(i.shards))
	copy(terms, news.terms)
	news.foundQuorum = false
	for range asked {
		a := <-answers
		news.foundQuorum = news.foundQuorum || a.report.GetHasQuorum()
		if a.report.GetCanServe() && (!majority.IsValid() || a.from == news.majority) {
			majority = a.from
		}
		for id, term := range a.report.GetTerms() {
			terms[id] = max(terms[id], term)
		}
	}
	news.rounds, news.terms, news.dissent = news.rounds+1, terms, news.dissent+1
	if majority.IsValid() == news.majority.IsValid() || news.dissent >= agreeingRounds {
		news.majority, news.dissent = majority, 0
	}
	return &news
}

// askNeighbor returns nil if no node of this cluster has answered.
func (i *isolator) askNeighbor(address netip.AddrPort, q *model.NeighborQuery) *model.NeighborReport {
	question, _ := q.MarshalVT() // The generated code has no failing path.
	answer, answered := floating.Ask(i.cfg.SIP.Addr(), address, i.cfg.Secret, question, q.Merge != nil)
	var report model.NeighborReport
	if !answered || report.UnmarshalVT(answer) != nil || len(report.Terms) != len(i.shards) {
		return nil
	}
	return &report
}

func (n *Node) answerNeighbor(ctx context.Context, callID string, sealed []byte) []byte {
	question, isSealed := secret.OpenQuestion(n.cfg.Secret, callID, sealed)
	var q model.NeighborQuery
	if !isSealed || q.UnmarshalVT(question) != nil || int(q.Shard) >= len(n.shards) {
		return nil
	}
	view := n.cluster.View()
	report := &model.NeighborReport{
		CanServe:  view.Directory.Quorum && n.cluster.DirectoryCurrent() && n.membersByName()[n.cfg.Name].servesClients(),
		HasQuorum: view.Directory.Quorum,
	}
	for _, shard := range view.Shards {
		report.Terms = append(report.Terms, shard.Term)
	}
	if q.Merge != nil {
		report.Merged = n.mergeForNeighbor(ctx, &q)
	}
	answer, _ := report.MarshalVT() // The generated code has no failing path.
	return secret.SealAnswer(n.cfg.Secret, callID, answer)
}

// mergeForNeighbor returns nil if it fails. The answer must fit a datagram, so it names only the callers that the question does.
func (n *Node) mergeForNeighbor(ctx context.Context, q *model.NeighborQuery) *model.Merged {
	report, err := n.askShardOrHost(ctx, &model.Query{Shard: q.Shard, Merge: q.Merge}, n.isolator.servingHost(int(q.Shard)))
	if err != nil {
		return nil
	}
	isNamed := map[string]bool{}
	for _, group := range q.Merge.Groups {
		for _, m := range group.Members {
			isNamed[m.User] = true
		}
	}
	for _, callers := range report.Merged.GetCalls() {
		callers.Users = slices.DeleteFunc(callers.Users, func(user string) bool { return !isNamed[user] })
	}
	return report.Merged
}

// isLedElsewhere reports whether a shard without a quorum here has, or is about to have, a leader that the link does not reach.
func (i *isolator) isLedElsewhere(shard int) bool {
	terms := i.neighbors.heard.Load().terms
	return i.situation.Load().steppedBack || shard < len(terms) && terms[shard] > i.cluster.View().Shards[shard].Term
}
