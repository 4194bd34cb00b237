package fsm

import (
	"cmp"

	"holdfast/internal/call"
	"holdfast/internal/codec/floormsg"
)

// A participating function judges no floor message: it passes each to the call's other leg (TS 24.380 6.4).

type relays struct {
	legs  map[uint64]*relayed
	pairs map[uint64][]*relayed // By session.
}

type relayed struct {
	call.AddMediaLeg
	// state is the last Granted, Taken or Idle for the leg. It is not stored: after a takeover the server repeats it.
	state *floormsg.Message
}

func newRelays() relays { return relays{map[uint64]*relayed{}, map[uint64][]*relayed{}} }

func (m *Floors) addRelayed(e call.AddMediaLeg) {
	r := m.relays.legs[e.Leg]
	if r == nil {
		r = &relayed{}
		m.relays.legs[e.Leg], m.relays.pairs[e.Session] = r, append(m.relays.pairs[e.Session], r)
	}
	r.AddMediaLeg = e
	if e.Announce && r.state != nil {
		m.sendRelayed(r, *r.state)
	}
}

func (m *Floors) removeRelayed(leg uint64) {
	r := m.relays.legs[leg]
	if r == nil {
		return
	}
	delete(m.relays.legs, leg)
	unlist(m.relays.pairs, r.Session, r)
	for _, other := range m.relays.pairs[r.Session] {
		other.state = nil
	}
}

func (m *Floors) forward(leg uint64, msg *floormsg.Message) {
	from := m.relays.legs[leg]
	if from == nil {
		return
	}
	for _, to := range m.relays.pairs[from.Session] {
		if to == from {
			continue
		}
		switch msg.Type {
		case floormsg.Granted, floormsg.Taken, floormsg.Idle:
			to.state = new(*msg)
		case floormsg.Revoke:
			to.state = nil
		}
		m.sendRelayed(to, *msg)
	}
}

func (m *Floors) sendRelayed(to *relayed, msg floormsg.Message) {
	if to == nil || to.Media.Floor == nil {
		return
	}
	msg.SSRC = cmp.Or(to.Media.Floor.FloorSsrc, msg.SSRC, serverSSRC(to.Session))
	m.out.Messages = append(m.out.Messages, FloorMessage{to.Leg, msg})
}
