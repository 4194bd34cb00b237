package shard

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"holdfast/internal/model"
	"holdfast/internal/recording"
	"holdfast/media"
)

// Which voice is recorded. Like the floor, this waits for no commit, and goes on without a quorum.

// Recorder makes the tracks.
type Recorder interface {
	NewTrack(*model.Burst) *recording.Track
	CallEnded(session uint64)
}

// voiceCall is a call that this shard controls, as far as the relay has it. A bridge is none: its voice is recorded where its call is.
type voiceCall struct {
	level       model.Level
	legs        int
	wasRecorded bool
	// parties is the legs of a private call, and talker the leg that has the floor.
	parties []*relayedLeg
	talker  *relayedLeg
}

func (c *core) joinVoiceCall(r *relayedLeg) {
	v := c.voiceCalls[r.Session]
	if v == nil {
		v = &voiceCall{}
		c.voiceCalls[r.Session] = v
	}
	v.legs++
	if r.Group == "" {
		v.parties = append(v.parties, r)
	}
	r.call = v
}

func (c *core) forgetLeg(leg uint64) {
	r := c.legs[leg]
	delete(c.legs, leg)
	if r == nil || r.call == nil {
		return
	}
	v := r.call
	v.legs--
	v.parties = slices.DeleteFunc(v.parties, func(other *relayedLeg) bool { return other == r })
	if v.talker == r {
		v.talker = nil
	}
	if v.legs == 0 {
		delete(c.voiceCalls, r.Session)
	}
	if v.legs == 0 && v.wasRecorded {
		c.env.recorder.CallEnded(r.Session)
	}
}

// tracksOfTalkers follows changes of the talker. The relay ends the track of each leg that loses the floor.
func (c *core) tracksOfTalkers(talkers []media.Talker) (tracks []media.LegTrack) {
	for _, t := range talkers {
		v, next := c.voiceCalls[t.Call], c.legs[t.Leg]
		if v == nil || v.talker == next {
			continue
		}
		if v.talker != nil {
			v.talker.track = nil
		}
		v.talker = next
	}
	for _, t := range talkers {
		if v := c.voiceCalls[t.Call]; v != nil && v.talker != nil {
			tracks = c.review(tracks, v.talker)
		}
	}
	return tracks
}

// tracksOfCall follows a change of a call's legs or level.
func (c *core) tracksOfCall(session uint64, level model.Level) (tracks []media.LegTrack) {
	v := c.voiceCalls[session]
	if v == nil {
		return nil
	}
	v.level = level
	if v.talker != nil {
		tracks = c.review(tracks, v.talker)
	}
	for _, party := range v.parties {
		if party.hasNoFloor() && len(v.parties) > 1 {
			tracks = c.review(tracks, party)
		}
	}
	return tracks
}

// reviewRecordings follows a change of the settings.
func (c *core) reviewRecordings() {
	var tracks []media.LegTrack
	for session, v := range c.voiceCalls {
		tracks = append(tracks, c.tracksOfCall(session, v.level)...)
	}
	c.applyTracks(tracks)
}

func (c *core) applyTracks(tracks []media.LegTrack) {
	if len(tracks) > 0 {
		c.relay.Apply(media.Plan{Tracks: tracks})
	}
}

func (r *relayedLeg) hasNoFloor() bool { return r.Rules.Duplex || r.Rules.Relayed }

// review starts or stops the track of a leg that is heard. One that began for an emergency lasts to the end of its talk burst.
func (c *core) review(tracks []media.LegTrack, r *relayedLeg) []media.LegTrack {
	level := r.call.level
	switch wanted := c.env.recorder != nil && !r.Awaited && c.env.System().Records(c.env.Group(r.Group), level); {
	case wanted && r.track == nil:
		r.track, r.call.wasRecorded = c.env.recorder.NewTrack(c.burstOf(r)), true
		tracks = append(tracks, media.LegTrack{Leg: r.Leg, Track: r.track})
	case !wanted && r.track != nil && r.hasNoFloor():
		r.track = nil
		tracks = append(tracks, media.LegTrack{Leg: r.Leg})
	}
	if r.track != nil && level != model.Normal {
		r.track.MarkEmergency()
	}
	return tracks
}

func (c *core) burstOf(r *relayedLeg) *model.Burst {
	// A leg's ID guards its dialog, so a recording's must not give it away.
	digest, audio := sha256.Sum256(binary.BigEndian.AppendUint64(nil, r.Leg)), r.Media.Audio
	b := &model.Burst{
		Id:      &model.RecordingID{Since: c.now, Key: binary.BigEndian.Uint32(digest[:])},
		Session: r.Session, Group: r.Group, Talker: r.User, Codec: audio.Formats[0].Name, EndToEnd: audio.EndToEnd(), Duplex: r.hasNoFloor(),
	}
	if since := c.floors.TalkingSince(r.Session); since != 0 {
		b.Id.Since, b.Resumed = since, since < c.began
	}
	for _, party := range r.call.parties {
		if party != r {
			b.Peer = party.User
		}
	}
	b.Parties = c.env.Parties(c.calls.Parties(r.Group, r.Session), r.Group, r.User)
	for _, h := range c.env.Holdings(r.User) {
		b.Aliases = append(b.Aliases, h.Alias)
	}
	if at, fresh := c.env.Whereabouts(r.User); fresh {
		b.Position = at
	}
	return b
}
