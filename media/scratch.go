package media

// scratch is memory for the packets that a loop makes itself. They stay valid until the loop has flushed its sockets.
type scratch struct{ chunk []byte }

// take returns an empty slice with room for size bytes.
func (s *scratch) take(size int) []byte {
	used := len(s.chunk)
	if used+size > cap(s.chunk) { // What was taken before keeps the old chunk alive.
		s.chunk, used = make([]byte, 0, 2*max(cap(s.chunk), size, bufferSize)), 0
	}
	s.chunk = s.chunk[:used+size]
	return s.chunk[used : used : used+size]
}

func (s *scratch) reset() { s.chunk = s.chunk[:0] }
