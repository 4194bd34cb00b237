package link

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
)

// After the hello, a connection carries frames:
//
//	| length of body | kind | service | group | call | body ... |
//	0                4      5         6       8      16
const headerSize = 16

// partSize bounds what a large request or reply puts ahead of other traffic.
const partSize = 64 << 10

type kind uint8

const (
	kindHeartbeat kind = iota
	kindMessage
	kindRequest     // A request, or its last part.
	kindRequestPart // An earlier part.
	kindReply
	kindReplyPart
	kindFailure    // In place of a reply: the error's text.
	kindCancel     // The caller has stopped waiting.
	kindCompressed // From version 2: see compress.go.
	kinds
)

type frame struct {
	kind  kind
	route Route
	call  uint64 // Numbered by the caller.
	body  []byte
}

func (f frame) append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(b, uint32(len(f.body)))
	b = append(b, byte(f.kind), f.route.Service)
	b = binary.BigEndian.AppendUint16(b, f.route.Group)
	b = binary.BigEndian.AppendUint64(b, f.call)
	return append(b, f.body...)
}

// cut takes the next part off a request or reply, and reports whether it is the last.
func (f *frame) cut() (part frame, last bool) {
	part = *f
	if len(f.body) <= partSize {
		return part, true
	}
	part.kind++
	part.body, f.body = f.body[:partSize], f.body[partSize:]
	return part, false
}

type frameReader struct {
	source io.Reader
	header [headerSize]byte
}

// next returns a frame whose body is the caller's to keep.
func (r *frameReader) next() (frame, error) {
	h := r.header[:]
	if _, err := io.ReadFull(r.source, h); err != nil {
		return frame{}, err
	}
	length := binary.BigEndian.Uint32(h)
	f := frame{kind: kind(h[4]), route: Route{h[5], binary.BigEndian.Uint16(h[6:])}, call: binary.BigEndian.Uint64(h[8:])}
	if f.kind >= kinds || length > MaxMessage {
		return frame{}, fmt.Errorf("invalid frame: kind %d, %d bytes", f.kind, length)
	}
	f.body = make([]byte, length)
	_, err := io.ReadFull(r.source, f.body)
	return f, err
}

// parts collects a request or reply. Joining once at the end, and not in the
// goroutine that reads, keeps a large copy out of the way of other traffic.
type parts struct {
	bodies [][]byte
	size   int
}

func (p *parts) add(body []byte) error {
	p.bodies = append(p.bodies, body)
	p.size += len(body)
	return checkSize(p.size)
}

func (p *parts) join() []byte {
	if len(p.bodies) == 1 {
		return p.bodies[0]
	}
	return slices.Concat(p.bodies...)
}

func checkSize(size int) error {
	if size > MaxBody {
		return fmt.Errorf("%d bytes are too many for one call; the limit is %d", size, MaxBody)
	}
	return nil
}
