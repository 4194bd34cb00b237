// Package negotiate is SDP offer and answer (RFC 3264, RFC 6337, TS 24.380 14). Each leg negotiates for itself, and the relay
// converts between those that differ. No function changes the SDP that it is given, since effects on their way may hold it.
//
// What a function takes from a peer is that peer's SDP as it is stored: one audio stream, with first the format
// that the peer is sent, then any others that it may send, and then its telephone events.
//
//	offers.go, answers.go   taking what a peer has sent
//	ours.go                 writing our own SDP
//	formats.go, keys.go     which codecs go together, and SRTP
//	floor.go                the floor control channel
package negotiate

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

const (
	clearProfile  = "RTP/AVP"
	secureProfile = "RTP/SAVP"
)

// Rules is what the provisioning and the relay allow in one call.
type Rules struct {
	// Codecs is the names of those that the system accepts.
	Codecs     []string
	Encryption model.MediaEncryption
	// Support is nil if all legs must share one format, and SRTP can only pass through.
	Support call.MediaSupport
}

// Template keeps of a leg's audio what a call offers to other legs.
func Template(audio *model.Audio) *model.Audio {
	template := &model.Audio{Profile: clearProfile, Formats: renumber(audio.Formats, (*model.Format).GetPayloadType), Ptime: audio.Ptime}
	if audio.EndToEnd() {
		template.Profile = audio.Profile
	}
	return template
}

// FloorMoved reports whether a later SDP names another floor channel. Whoever listens there has not heard how the floor stands.
func FloorMoved(old, now *model.Media) bool {
	a, b := old.GetFloor(), now.GetFloor()
	return b != nil && (a.GetAddress() != b.Address || a.GetPort() != b.Port)
}

// SameAddress reports whether two SDPs name one RTP address.
func SameAddress(a, b *model.Media) bool {
	return a.Audio.Address == b.Audio.Address && a.Audio.Port == b.Audio.Port
}
