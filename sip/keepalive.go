package sip

import (
	"hash/crc32"
	"strings"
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
	var schedule keepAliveSchedule
	for {
		var due []*model.Flow
		e.guard.Run("listing the flows behind NAT", func() { due = schedule.nextTurn(e.flowsBehindNAT()) })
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

// flowsBehindNAT lists them by the place that they are served at, which is a floating address or this node.
func (e *Edge) flowsBehindNAT() map[string][]*model.Flow {
	behindNAT := map[string][]*model.Flow{}
	for _, place := range append(e.sockets.Floating(), e.cfg.Name) {
		for _, b := range e.cfg.Directory.BindingsAt(place, time.Now().UnixMilli()) {
			if !b.Flow.Reliable() && !b.Flow.Core && !strings.Contains(b.Contact, b.Flow.Remote) {
				behindNAT[place] = append(behindNAT[place], b.Flow)
			}
		}
	}
	return behindNAT
}

// keepAliveSchedule gives each flow a turn by its address, so that its rhythm does not change when others come and go.
type keepAliveSchedule struct {
	turn   uint32
	served map[string]bool // The places that had flows in the last turn.
}

// nextTurn returns the flows that are due. At a place that is new here all are, since we cannot know when they last had a keep-alive.
func (s *keepAliveSchedule) nextTurn(byPlace map[string][]*model.Flow) (due []*model.Flow) {
	s.turn = (s.turn + 1) % keepAliveTurns
	served := map[string]bool{}
	for place, flows := range byPlace {
		served[place] = true
		for _, flow := range flows {
			if !s.served[place] || crc32.ChecksumIEEE([]byte(flow.Remote))%keepAliveTurns == s.turn {
				due = append(due, flow)
			}
		}
	}
	s.served = served
	return due
}
