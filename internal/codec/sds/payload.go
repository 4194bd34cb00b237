package sds

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// MaxData is how many bytes of data one message may have. More belongs on the media plane (TS 24.282 9.2.1.1), which we lack.
const MaxData = 1000

// Content is the type of an item's data (TS 24.282 15.2.13).
type Content uint8

// The types that we read. Any other is passed on unread.
const (
	Text       Content = 1
	Hyperlinks Content = 3
	FileURL    Content = 4
	Status     Content = 6
)

const elementPayload = 0x78

// Item is one piece of a payload.
type Item struct {
	Content Content
	Data    []byte
}

// Payload is a DATA PAYLOAD (TS 24.282 15.1.4).
type Payload []Item

// TextPayload returns the payload of a text of at most 65,534 bytes.
func TextPayload(text string) Payload { return Payload{{Text, []byte(text)}} }

// StatusPayload returns the payload of an enhanced status (TS 24.282 clause 14).
func StatusPayload(id uint16) Payload {
	return Payload{{Status, binary.BigEndian.AppendUint16(nil, id)}}
}

// IsProtected reports whether a payload part is encrypted or signed from end to end, so that only a client can read it.
func IsProtected(data []byte) bool {
	return len(data) > 0 && data[0] != typePayload && data[0]&^(encryptedBit|signedBit) == typePayload
}

// ParsePayload reads a payload part. The items share its memory.
func ParsePayload(data []byte) (p Payload, _ error) {
	r := reader{data: data}
	r.expectType(typePayload)
	count := int(r.octet("number of payloads"))
	for r.more() {
		p = append(p, r.item())
	}
	if r.err == nil && (count != len(p) || count == 0) {
		r.err = fmt.Errorf("it announces %d payloads, and has %d", count, len(p))
	}
	if r.err != nil {
		return nil, fmt.Errorf("the MCData payload cannot be read: %w", r.err)
	}
	return p, nil
}

func (r *reader) item() Item {
	id := r.octet("element")
	if id != elementPayload {
		r.err = fmt.Errorf("0x%02x is no payload element", id)
	}
	value := r.sized("payload")
	if r.err == nil && len(value) == 0 {
		r.err = errors.New("a payload has no content type")
	}
	if r.err != nil {
		return Item{}
	}
	item := Item{Content(value[0]), value[1:]}
	_, isStatus := statusIn(item.Data)
	switch {
	case item.isText() && !utf8.Valid(item.Data):
		r.err = errors.New("its text is not UTF-8")
	case item.Content == Status && !isStatus:
		r.err = errors.New("its status is neither two bytes nor a decimal number up to 65535")
	}
	return item
}

func (i Item) isText() bool {
	return i.Content == Text || i.Content == Hyperlinks || i.Content == FileURL
}

// statusIn reads decimal digits too, as some clients send. So the few IDs whose two bytes are both digits cannot be told from those.
func statusIn(data []byte) (id uint16, ok bool) {
	number, err := strconv.ParseUint(string(data), 10, 16)
	switch {
	case err == nil:
		return uint16(number), true
	case len(data) == 2:
		return binary.BigEndian.Uint16(data), true
	}
	return 0, false
}

// MaxStatus is the highest ID that is ours to define or send. It is below the first whose two bytes are both digits.
const MaxStatus = 9999

// Size returns the bytes of data.
func (p Payload) Size() (size int) {
	for _, item := range p {
		size += len(item.Data)
	}
	return size
}

// Text returns the texts and links, one on each line.
func (p Payload) Text() string {
	var lines []string
	for _, item := range p {
		if item.isText() {
			lines = append(lines, string(item.Data))
		}
	}
	return strings.Join(lines, "\n")
}

// Statuses returns the IDs of the statuses.
func (p Payload) Statuses() (ids []uint16) {
	for _, item := range p {
		if item.Content == Status {
			id, _ := statusIn(item.Data)
			ids = append(ids, id)
		}
	}
	return ids
}

// Bytes returns the part.
func (p Payload) Bytes() []byte {
	data := []byte{typePayload, byte(len(p))}
	for _, item := range p {
		data = appendSized(append(data, elementPayload), append([]byte{byte(item.Content)}, item.Data...))
	}
	return data
}
