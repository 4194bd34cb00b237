package shard

import (
	"cmp"
	"net/netip"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/internal/recording"
	"holdfast/media"
)

// What an operator is told of each leg's voice: in the API, in the audit trail, and in a trace.

// Tracer catches the floor messages of the users who are traced.
type Tracer interface {
	TracesFloors() bool
	Floor(user string, local, remote netip.AddrPort, data []byte, sent bool)
}

// relayedLeg is a leg that the relay has. A new leader makes it afresh, so its figures start again.
type relayedLeg struct {
	call.AddMediaLeg
	meter media.Meter
	// The addresses that its SDP names, and those that its packets really come from.
	namedAudio, namedFloor, latchedAudio, latchedFloor netip.AddrPort
	inner                                              bool

	call  *voiceCall       // Nil for a leg of a bridge.
	track *recording.Track // While it is recorded.
}

// relayed notes a committed leg, and returns it as the relay is to have it.
func (c *core) relayed(added call.AddMediaLeg, leg media.Leg) media.Leg {
	r := c.legs[added.Leg]
	if r == nil {
		r = &relayedLeg{AddMediaLeg: added, inner: c.dialogs.Flow(added.Leg).GetInner()}
		c.legs[added.Leg] = r
		if !added.Bridged {
			c.joinVoiceCall(r)
		}
	}
	if leg.Audio != r.namedAudio {
		r.latchedAudio = leg.LatchedAudio
	}
	if leg.Floor != r.namedFloor {
		r.latchedFloor = leg.LatchedFloor
	}
	r.AddMediaLeg, r.namedAudio, r.namedFloor = added, leg.Audio, leg.Floor
	leg.Meter = &r.meter
	return leg
}

// report returns nil for nil.
func (r *relayedLeg) report() *model.LegReport {
	if r == nil || r.Awaited {
		return nil
	}
	audio, reading := r.Media.Audio, r.meter.Read()
	report := &model.LegReport{
		Codec: audio.Formats[0].Name, Encrypted: audio.Secure(), EndToEnd: audio.EndToEnd(), Latched: r.latchedAudio.IsValid(),
		Packets: reading.Packets, Lost: reading.Lost, Jitter: uint32(reading.Jitter.Microseconds()), ReportedLoss: float32(reading.ReportedLoss),
	}
	if address := cmp.Or(r.latchedAudio, r.namedAudio); address.IsValid() {
		report.Address = address.String()
	}
	if !reading.LastPacket.IsZero() {
		report.LastPacket = reading.LastPacket.UnixMilli()
	}
	return report
}

// legsOf returns a session's legs, by user.
func (c *core) legsOf(session uint64) (reports []*model.LegReport) {
	for id, r := range c.legs {
		if r.Session == session && !r.Awaited {
			report := r.report()
			report.User, report.Reachable = r.User, c.ports.canHear(id)
			reports = append(reports, report)
		}
	}
	slices.SortFunc(reports, func(a, b *model.LegReport) int {
		return cmp.Or(cmp.Compare(a.User, b.User), cmp.Compare(a.Address, b.Address))
	})
	return reports
}

func (c *core) tracesFloors() bool { return c.env.tracer != nil && c.env.tracer.TracesFloors() }

// applyWithFloor is for a plan that may have floor messages.
func (c *core) applyWithFloor(plan media.Plan) {
	if c.tracesFloors() {
		for _, d := range plan.Floor {
			c.traceFloor(d.Leg, d.Data, true)
		}
	}
	c.relay.Apply(plan)
}

func (c *core) traceFloor(leg uint64, data []byte, sent bool) {
	r, rtp := c.legs[leg], c.ports.address(leg)
	if r == nil || r.inner {
		return
	}
	if remote := cmp.Or(r.latchedFloor, r.namedFloor); remote.IsValid() {
		c.env.tracer.Floor(r.User, netip.AddrPortFrom(rtp.Addr(), rtp.Port()+floorOffset), remote, data, sent)
	}
}
