package position

import (
	"cmp"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

// What the page is told of its lines.

var (
	levelNames = map[model.Level]string{model.ImminentPeril: "imminent-peril", model.Emergency: "emergency"}
	floorNames = map[radio.Floor]string{radio.FloorTaken: "taken", radio.FloorQueued: "queued", radio.FloorGranted: "granted"}
)

func (p *position) describeLines() []lineState {
	p.mu.Lock()
	defer p.mu.Unlock()
	all := []lineState{}
	for _, l := range p.lines {
		d := lineState{
			Key: l.key, Slot: l.slot, With: named{ID: l.key}, Private: l.private, Monitored: l.unmonitor != nil,
			Phase: "idle", Floor: "idle", Trouble: l.trouble, Regroup: l.isRegroup,
		}
		if l.patchedTo != "" {
			d.PatchedTo, d.Trouble = new(p.name(l.patchedTo)), ""
		}
		if l.isKnown {
			d.With = p.name(l.key)
		}
		if c := l.current(); c != nil {
			p.describeCall(&d, c)
		}
		if d.Level != "" {
			d.RaisedBy = p.name(l.raisedBy)
		}
		all = append(all, d)
	}
	return all
}

func (p *position) describeCall(d *lineState, c *radio.Call) {
	s := c.State()
	d.Level, d.Floor = levelNames[s.Level], cmp.Or(floorNames[s.Floor], "idle")
	if s.Talker != "" {
		d.Talker = p.name(s.Talker)
	}
	if !c.HasFloorControl() {
		d.Floor = "none"
	}
	switch {
	case s.Phase == radio.Established:
		d.Phase, d.Dialog = "connected", new(c.Dialog())
	case c.IsIncoming() && d.Private:
		d.Phase = "ringing"
	default:
		d.Phase = "calling"
	}
}
