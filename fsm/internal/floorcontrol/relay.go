package floorcontrol

import (
	"cmp"

	"holdfast/fsm/internal/collections"
	"holdfast/fsm/internal/negotiate"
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

func (f *Floors) addRelayed(e call.AddMediaLeg) {
	r := f.relays.legs[e.Leg]
	if r == nil {
		r = &relayed{}
		f.relays.legs[e.Leg], f.relays.pairs[e.Session] = r, append(f.relays.pairs[e.Session], r)
	}
	r.AddMediaLeg = e
	if e.Announce {
		f.repeatRelayed(e.Leg)
	}
}

// repeatRelayed tells a leg again how the floor stands, if it is a relayed one and that is known.
func (f *Floors) repeatRelayed(leg uint64) {
	if r := f.relays.legs[leg]; r != nil && r.state != nil {
		f.sendRelayed(r, *r.state)
	}
}

func (f *Floors) removeRelayed(leg uint64) {
	r := f.relays.legs[leg]
	if r == nil {
		return
	}
	delete(f.relays.legs, leg)
	collections.Unlist(f.relays.pairs, r.Session, r)
	for _, other := range f.relays.pairs[r.Session] {
		other.state = nil
	}
}

func (f *Floors) forward(leg uint64, msg *floormsg.Message) {
	from := f.relays.legs[leg]
	if from == nil {
		return
	}
	for _, to := range f.relays.pairs[from.Session] {
		if to == from {
			continue
		}
		switch msg.Type {
		case floormsg.Granted, floormsg.Taken, floormsg.Idle:
			to.state = new(*msg)
		case floormsg.Revoke:
			// A client that talks without the floor is revoked too, and has yet to learn who holds it.
			if to.state != nil && to.state.Type == floormsg.Granted {
				to.state = nil
			}
		}
		f.sendRelayed(to, *msg)
	}
}

func (f *Floors) sendRelayed(to *relayed, msg floormsg.Message) {
	if to == nil || to.Media.Floor == nil {
		return
	}
	msg.SSRC = cmp.Or(to.Media.Floor.FloorSsrc, msg.SSRC, negotiate.ServerSSRC(to.Session))
	f.out.Messages = append(f.out.Messages, FloorMessage{to.Leg, msg})
}
