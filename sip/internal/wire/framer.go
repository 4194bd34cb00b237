package wire

import (
	"bytes"
	"strconv"
)

// FrameKind says what a Framer has found at the start of a stream.
type FrameKind int

// The kinds of frame. A stream cannot be read past one that is Unframeable or Oversized.
const (
	Incomplete  FrameKind = iota
	Whole                 // One message.
	Ping                  // A double CRLF.
	Padding               // A line end between messages.
	Unframeable           // Headers with no usable Content-Length: the next message cannot be found.
	Oversized
)

// BlankLine ends the headers of a message. By itself it is a keep-alive (RFC 5626 3.5.1).
var BlankLine = []byte("\r\n\r\n")

// Framer cuts a stream into messages (RFC 3261 18.3). It remembers how far it has
// looked, so that a sender of single bytes costs no more than any other.
type Framer struct {
	searched int
	size     int // Of the message being waited for, once its headers are in.
}

// Next returns the frame at the start of data, which is all that is not yet consumed.
func (f *Framer) Next(data []byte) ([]byte, FrameKind) {
	if f.size == 0 {
		switch {
		case bytes.HasPrefix(data, BlankLine):
			return data[:len(BlankLine)], Ping
		case bytes.HasPrefix(BlankLine, data):
			return nil, Incomplete
		case data[0] == '\r' || data[0] == '\n':
			return data[:1], Padding
		}
		searchable := data[:min(len(data), MaxMessage)]
		end := bytes.Index(searchable[f.searched:], BlankLine)
		if end < 0 && len(data) >= MaxMessage {
			return searchable, Oversized
		}
		if end < 0 {
			f.searched = max(0, len(data)-len(BlankLine))
			return nil, Incomplete
		}
		head := data[:f.searched+end+len(BlankLine)]
		length, ok := contentLength(head)
		if !ok {
			return head, Unframeable
		}
		f.size = len(head) + length
		if f.size > MaxMessage {
			return head, Oversized
		}
	}
	if len(data) < f.size {
		return nil, Incomplete
	}
	frame := data[:f.size]
	*f = Framer{}
	return frame, Whole
}

func contentLength(head []byte) (length int, ok bool) {
	for len(head) > 0 {
		var line []byte
		line, head = cutFolded(head)
		name, value, _ := bytes.Cut(line, []byte(":"))
		name = bytes.TrimSpace(name)
		if bytes.EqualFold(name, []byte("content-length")) || bytes.EqualFold(name, []byte("l")) {
			n, err := strconv.ParseUint(string(bytes.TrimSpace(value)), 10, 30)
			if err != nil || ok {
				return 0, false
			}
			length, ok = int(n), true
		}
	}
	return length, ok
}

// cutFolded returns a header line with its continuation lines.
func cutFolded(head []byte) (line, rest []byte) {
	for i, c := range head {
		if c == '\n' && (i+1 == len(head) || head[i+1] != ' ' && head[i+1] != '\t') {
			return head[:i], head[i+1:]
		}
	}
	return head, nil
}
