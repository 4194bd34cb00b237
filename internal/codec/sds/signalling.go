package sds

import (
	"encoding/binary"
	"fmt"
)

// Header is what a message and its receipts both have.
type Header struct {
	Time                  int64 // Seconds since 1970.
	Conversation, Message UUID
}

// Signalling is an SDS SIGNALLING PAYLOAD (TS 24.282 15.1.2), without the elements that only a client acts on.
type Signalling struct {
	Header
	WantsDelivery, WantsRead bool
}

// Disposition is what has become of a message (TS 24.282 15.2.5).
type Disposition uint8

// The dispositions, with their values on the wire.
const (
	Undelivered Disposition = 1 + iota
	Delivered
	Read
	DeliveredAndRead
	Prevented
)

var dispositionNames = map[Disposition]string{
	Undelivered: "undelivered", Delivered: "delivered", Read: "read", DeliveredAndRead: "delivered and read", Prevented: "prevented",
}

func (d Disposition) String() string { return dispositionNames[d] }

// Notification is an SDS NOTIFICATION (TS 24.282 15.1.5). Its header has the IDs of the message that it is about.
type Notification struct {
	Header
	Disposition Disposition
	Sender      string
}

// The optional elements. That of the wanted receipts is the high half of a byte, whose low half is the value.
const (
	elementInReplyTo   = 0x21
	elementApplication = 0x22
	elementSender      = 0x51
	elementWanted      = 0x80

	wantedDelivery = 1
	wantedRead     = 2

	timeSize = 5
)

// IsNotification reports whether a signalling part is a receipt.
func IsNotification(data []byte) bool {
	return len(data) > 0 && data[0]&^(encryptedBit|signedBit) == typeNotification
}

// ParseSignalling reads the signalling part of a message.
func ParseSignalling(data []byte) (s Signalling, _ error) {
	r := reader{data: data}
	r.expectType(typeSignalling)
	s.Header = r.header()
	wanted, _ := r.options()
	if r.err != nil {
		return Signalling{}, fmt.Errorf("the MCData signalling cannot be read: %w", r.err)
	}
	s.WantsDelivery, s.WantsRead = wanted&wantedDelivery != 0, wanted&wantedRead != 0
	return s, nil
}

// ParseNotification reads the signalling part of a receipt.
func ParseNotification(data []byte) (n Notification, _ error) {
	r := reader{data: data}
	r.expectType(typeNotification)
	n.Disposition = Disposition(r.octet("disposition"))
	n.Header = r.header()
	_, n.Sender = r.options()
	if r.err == nil && n.Disposition.String() == "" {
		r.err = fmt.Errorf("%d is no disposition", n.Disposition)
	}
	if r.err != nil {
		return Notification{}, fmt.Errorf("the MCData notification cannot be read: %w", r.err)
	}
	return n, nil
}

func (r *reader) header() (h Header) {
	for _, b := range r.take(timeSize, "time") {
		h.Time = h.Time<<8 | int64(b)
	}
	h.Conversation = UUID(r.take(len(UUID{}), "conversation ID"))
	h.Message = UUID(r.take(len(UUID{}), "message ID"))
	return h
}

// options reads to the end. Every element of a later release so far has a length of two bytes, so an unknown one is taken to have that.
func (r *reader) options() (wanted byte, sender string) {
	for r.more() {
		switch id := r.octet("element"); {
		case id&0xf0 == elementWanted:
			wanted = id & 0x0f
		case id > elementWanted: // One byte in all (TS 24.007 11.2.4).
		case id == elementInReplyTo:
			r.take(len(UUID{}), "ID of the message replied to")
		case id == elementApplication:
			r.octet("application ID")
		case id == elementSender:
			sender = string(r.sized("sender"))
		default:
			r.sized(fmt.Sprintf("element 0x%02x", id))
		}
	}
	return wanted, sender
}

func (h Header) append(dst []byte) []byte {
	seconds := binary.BigEndian.AppendUint64(nil, uint64(h.Time))
	dst = append(dst, seconds[len(seconds)-timeSize:]...)
	dst = append(dst, h.Conversation[:]...)
	return append(dst, h.Message[:]...)
}

// Bytes returns the part.
func (s Signalling) Bytes() []byte {
	data := s.append([]byte{typeSignalling})
	var wanted byte
	if s.WantsDelivery {
		wanted |= wantedDelivery
	}
	if s.WantsRead {
		wanted |= wantedRead
	}
	if wanted == 0 {
		return data
	}
	return append(data, elementWanted|wanted)
}

// Bytes returns the part.
func (n Notification) Bytes() []byte {
	data := n.append([]byte{typeNotification, byte(n.Disposition)})
	if n.Sender == "" {
		return data
	}
	return appendSized(append(data, elementSender), []byte(n.Sender))
}
