package media

// maxDropout is the largest step in the sequence numbers that counts as loss. A larger one is a sender that has restarted (RFC 3550 A.1).
const maxDropout = 3000

// reception follows the sequence numbers of a leg's packets, as the kernel relay does for those that it takes.
type reception struct {
	ssrc     uint32
	sequence uint16
	counting bool
}

// skipped returns how many numbers a packet leaves out.
func (r *reception) skipped(ssrc uint32, sequence uint16) (count int) {
	if advance := int(int16(sequence - r.sequence)); r.counting && ssrc == r.ssrc {
		if advance <= 0 && advance >= -maxMisorder {
			return 0
		}
		if advance > 0 && advance <= maxDropout {
			count = advance - 1
		}
	}
	*r = reception{ssrc, sequence, true}
	return count
}
