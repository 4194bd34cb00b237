package sip

import (
	"cmp"
	"hash/crc32"
	"iter"
	"maps"
	"slices"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Many NATs forget a UDP mapping after 30 s. A flow waits for its turn for at most keepAliveInterval,
// and then for at most one turn more. After a takeover it waits for two turns more, so 26 s in all.
const (
	keepAliveInterval = 20 * time.Second
	keepAliveTurns    = 10 // Each flow has one turn in the interval.
	keepAliveBursts   = 10 // A turn is spread over its time.
)

// keepFlowsOpen sends an empty line to each client that registered over UDP from behind a NAT, at an address that is served here.
func (e *Edge) keepFlowsOpen(interval time.Duration) {
	ticker := time.NewTicker(interval / (keepAliveTurns * keepAliveBursts))
	defer ticker.Stop()
	schedule := newKeepAliveSchedule(e.flowsBehindNAT)
	for {
		var due []*model.Flow
		places := append(e.sockets.Floating(), e.cfg.Name)
		e.guard.Run("listing the flows behind NAT", func() { due = schedule.nextTurn(places) })
		for burst := range keepAliveBursts {
			for _, flow := range due[burst*len(due)/keepAliveBursts : (burst+1)*len(due)/keepAliveBursts] {
				// If it fails, only the client's own traffic can make up for it.
				e.guard.Run("sending a keep-alive", func() { _ = e.network.send(flow, wire.BlankLine) })
			}
			select {
			case <-e.ctx.Done():
				return
			case <-ticker.C:
			}
		}
	}
}

// natIndex is a Directory that can list who needs keep-alives without reading every registration.
type natIndex interface {
	// AddressesBehindNAT yields the remote addresses of those of BindingsAt that need keep-alives.
	AddressesBehindNAT(place string, now int64) iter.Seq[string]
}

// flowsBehindNAT lists those that are served at one place, which is a floating address or this node's name.
func (e *Edge) flowsBehindNAT(place string) (flows []*model.Flow) {
	now := time.Now().UnixMilli()
	index, isIndexed := e.cfg.Directory.(natIndex)
	if !isIndexed {
		for _, b := range e.cfg.Directory.BindingsAt(place, now) {
			if b.NeedsKeepAlives() {
				flows = append(flows, b.Flow)
			}
		}
		return flows
	}
	floating := place
	if place == e.cfg.Name {
		floating = ""
	}
	for remote := range index.AddressesBehindNAT(place, now) {
		flows = append(flows, &model.Flow{Edge: e.cfg.Name, Floating: floating, Remote: remote})
	}
	return flows
}

// keepAliveSchedule gives each flow a turn by its address, so that its rhythm does not change when others come and go.
type keepAliveSchedule struct {
	flowsAt func(place string) []*model.Flow
	turns   int // Since the edge started.
	served  map[string]*flowsByTurn
}

// flowsByTurn has the flows of one place, by their turn and then by their address.
type flowsByTurn [keepAliveTurns]map[string]*model.Flow

func newKeepAliveSchedule(flowsAt func(place string) []*model.Flow) *keepAliveSchedule {
	return &keepAliveSchedule{flowsAt: flowsAt, served: map[string]*flowsByTurn{}}
}

// nextTurn returns the flows that are due, given the places that are served here now.
func (s *keepAliveSchedule) nextTurn(places []string) (due []*model.Flow) {
	turn := s.turns % keepAliveTurns
	// A listing reads every flow of a place, so there is one in each interval. In the
	// first interval there is one in each turn, because a node's edge starts before its directory is loaded.
	listingDue := turn == 0 || s.turns < keepAliveTurns
	s.turns++
	maps.DeleteFunc(s.served, func(place string, _ *flowsByTurn) bool { return !slices.Contains(places, place) })
	for _, place := range places {
		if listingDue || s.served[place] == nil {
			due = append(due, s.list(place, turn)...)
		}
		due = slices.AppendSeq(due, maps.Values(s.served[place][turn]))
	}
	return due
}

// list renews the flows of a place. It returns the new ones whose turn this is not. They are due
// all the same, since they may have registered a whole interval ago, or have been served by another node.
func (s *keepAliveSchedule) list(place string, turn int) (early []*model.Flow) {
	last := cmp.Or(s.served[place], &flowsByTurn{})
	listed := &flowsByTurn{}
	for i := range listed {
		listed[i] = make(map[string]*model.Flow, len(last[i]))
	}
	for _, flow := range s.flowsAt(place) {
		itsTurn := int(crc32.ChecksumIEEE([]byte(flow.Remote)) % keepAliveTurns)
		listed[itsTurn][flow.Remote] = flow
		if itsTurn != turn && last[itsTurn][flow.Remote] == nil {
			early = append(early, flow)
		}
	}
	s.served[place] = listed
	return early
}
