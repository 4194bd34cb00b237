package sip

import (
	"bytes"
	"strconv"
)

type frameKind int

const (
	incomplete  frameKind = iota
	whole                 // One message.
	ping                  // A double CRLF.
	padding               // A line end between messages.
	unframeable           // Headers with no usable Content-Length: the next message cannot be found.
	oversized
)

var blankLine = []byte("\r\n\r\n")

// framer cuts a stream into messages (RFC 3261 18.3). It remembers how far it has
// looked, so that a sender of single bytes costs no more than any other.
type framer struct {
	searched int
	size     int // Of the message being waited for, once its headers are in.
}

// next returns the frame at the start of data, which is all that is not yet consumed.
func (f *framer) next(data []byte) ([]byte, frameKind) {
	if f.size == 0 {
		switch {
		case bytes.HasPrefix(data, blankLine):
			return data[:len(blankLine)], ping
		case bytes.HasPrefix(blankLine, data):
			return nil, incomplete
		case data[0] == '\r' || data[0] == '\n':
			return data[:1], padding
		}
		window := data[:min(len(data), maxMessage)]
		end := bytes.Index(window[f.searched:], blankLine)
		if end < 0 && len(data) >= maxMessage {
			return window, oversized
		}
		if end < 0 {
			f.searched = max(0, len(data)-len(blankLine))
			return nil, incomplete
		}
		head := data[:f.searched+end+len(blankLine)]
		length, ok := contentLength(head)
		if !ok {
			return head, unframeable
		}
		f.size = len(head) + length
		if f.size > maxMessage {
			return head, oversized
		}
	}
	if len(data) < f.size {
		return nil, incomplete
	}
	frame := data[:f.size]
	*f = framer{}
	return frame, whole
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
