package call

import "holdfast/internal/codec/payload"

// MediaSupport is what a shard can do for legs whose media differ. An environment of the procedures may have it.
// Without it, all legs of a call share one format, and SRTP only passes through.
type MediaSupport interface {
	// PerLegMedia reports whether every node that could lead the shard next can do the same.
	PerLegMedia() bool
	// WhyNotTranscoded says what a codec needs before it can be transcoded, or "" if nothing.
	WhyNotTranscoded(codec payload.Codec) string
	// SecretBytes returns bytes that nobody can guess.
	SecretBytes(count int) []byte
}
