package journal

import (
	"slices"

	"holdfast/internal/model"
)

// During a rolling upgrade, the next leader of a shard may run an older release. So a kind of record, or a
// field, is stored only once the cluster's version allows it. The state machines need not know of that: they
// use all that they have in memory, and below that version a takeover forgets the part that was not stored.

// StoreAs has Drain write only what a cluster of this version may store. Until it is called, Drain writes everything.
func (j *Journal) StoreAs(clusterVersion int) { j.version = clusterVersion }

// storedForm returns the record without what is newer than the cluster's version, or nil if all of it is.
func (j *Journal) storedForm(record Record) Record {
	if j.version == 1 {
		return asVersion1(withoutNewerHeaders(record))
	}
	return record
}

func asVersion1(record Record) Record {
	switch r := record.(type) {
	case *model.PendingAffiliation:
		return nil
	case *model.AuditChunk:
		return chunkAsVersion1(r)
	case *model.Floor:
		return floorAsVersion1(r)
	case *model.Session:
		return sessionAsVersion1(r)
	case *model.Member:
		return memberAsVersion1(r)
	case *model.Dialog:
		return dialogAsVersion1(r)
	case *model.Participant:
		return participantAsVersion1(r)
	case *model.Bridge:
		return bridgeAsVersion1(r)
	}
	return record
}

// chunkAsVersion1 changes the chunk itself, since the leader also hands that to the nodes' files.
func chunkAsVersion1(c *model.AuditChunk) *model.AuditChunk {
	for _, e := range c.Events {
		e.Target, e.Position, e.Leg = "", nil, nil
	}
	return c
}

func floorAsVersion1(f *model.Floor) *model.Floor {
	if f.Talker.GetSince() != 0 {
		f = f.CloneVT()
		f.Talker.Since = 0
	}
	return f
}

func sessionAsVersion1(s *model.Session) *model.Session {
	if s.EmergencyPosition != nil {
		s = s.CloneVT()
		s.EmergencyPosition = nil
	}
	return s
}

func participantAsVersion1(p *model.Participant) *model.Participant {
	if !hasOurNumbers(p.Media) {
		return p
	}
	p = p.CloneVT()
	dropOurNumbers(p.Media)
	return p
}

func hasOurNumbers(media *model.Media) bool {
	return slices.ContainsFunc(media.GetAudio().GetFormats(), func(f *model.Format) bool { return f.OurPayloadType != nil })
}

func dropOurNumbers(media *model.Media) {
	for _, f := range media.GetAudio().GetFormats() {
		f.OurPayloadType = nil
	}
}

func bridgeAsVersion1(b *model.Bridge) *model.Bridge {
	renumbered := hasOurNumbers(b.Client.GetMedia()) || hasOurNumbers(b.Call.GetControlling().GetMedia())
	if !b.Call.GetConnectRepeated() && b.Disconnected == nil && !renumbered {
		return b
	}
	b = b.CloneVT()
	b.Disconnected = nil
	dropOurNumbers(b.Client.GetMedia())
	dropOurNumbers(b.Call.GetControlling().GetMedia())
	if b.Call != nil {
		b.Call.ConnectRepeated = false
	}
	return b
}

func memberAsVersion1(m *model.Member) *model.Member {
	hasReceipt := m.Receipt != nil || m.Notification.GetReceipt() != nil
	hasRefused := m.RefusedNotification || m.RefusedCondition != 0
	if m.Late == nil && m.OvertakenUntil == 0 && !m.Unreached && m.Position == nil && m.Presses == nil && !hasReceipt && !hasRefused {
		return m
	}
	m = m.CloneVT()
	m.Late, m.OvertakenUntil, m.Unreached, m.Position, m.Presses = nil, 0, false, nil, nil
	m.RefusedNotification, m.RefusedCondition = false, 0
	for _, receipt := range [...]*model.Info{m.Receipt, m.Notification.GetReceipt()} {
		if receipt != nil {
			receipt.EmergencyReceived = model.Absent
		}
	}
	return m
}

func dialogAsVersion1(d *model.Dialog) *model.Dialog {
	if d.OwnFlow == nil && !d.KeysOverTls && !d.Incoming.GetOverrides() && !d.Incoming.GetDistress() {
		return d
	}
	d = d.CloneVT()
	d.OwnFlow, d.KeysOverTls = nil, false
	if in := d.Incoming; in != nil {
		in.Overrides, in.Distress = false, false
	}
	return d
}

// withoutNewerHeaders leaves out what only version 2 keeps of a peer's messages. Privacy and 100rel need no case here,
// since below that version no edge passes them on: see [model.Offer.AsVersion1].
func withoutNewerHeaders(record Record) Record {
	switch r := record.(type) {
	case *model.Dialog:
		return dialogWithoutNewerHeaders(r)
	case *model.Subscription:
		if r.ReadsInfo {
			r = r.CloneVT()
			r.ReadsInfo = false
		}
		return r
	}
	return record
}

func dialogWithoutNewerHeaders(d *model.Dialog) *model.Dialog {
	if len(d.Invite.GetForks()) == 0 && !d.Incoming.GetPlain() && !d.Incoming.GetTimerUnsupported() {
		return d
	}
	d = d.CloneVT()
	if d.Invite != nil {
		d.Invite.Forks = nil
	}
	if in := d.Incoming; in != nil {
		if in.TimerUnsupported { // Without the flag, a leader would require the timer of a peer that lacks it.
			in.SessionExpires, in.WeRefresh = 0, false
		}
		in.Plain, in.TimerUnsupported = false, false
	}
	return d
}
