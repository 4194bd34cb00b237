package floormsg

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unicode/utf8"
)

const (
	// maxDatagram is the payload of one Ethernet frame.
	maxDatagram = 1500
	// maxMessages is per datagram. Clients send two at most: an Ack and a request.
	maxMessages = 8
)

var (
	errTooLarge      = fmt.Errorf("a floor datagram has at most %d bytes", maxDatagram)
	errTooMany       = fmt.Errorf("a datagram has at most %d floor messages", maxMessages)
	errNotRTCP       = errors.New("not an RTCP packet of version 2")
	errPacketOverrun = errors.New("an RTCP packet is longer than its datagram")
	errPadding       = errors.New("an RTCP packet has a faulty padding count")
	errFieldOverrun  = errors.New("a field is longer than its floor message")
)

// Parse returns the floor messages of a datagram, which share no memory with it.
// It skips other RTCP packets, unknown subtypes, unknown fields and fields with a
// faulty value (TS 24.380 8.1.4); only broken framing is an error.
func Parse(datagram []byte) ([]Message, error) {
	if len(datagram) > maxDatagram {
		return nil, errTooLarge
	}
	var messages []Message
	for len(datagram) > 0 {
		packet, rest, err := cutPacket(datagram)
		if err != nil {
			return nil, err
		}
		datagram = rest
		kind, known := typeOf(packet)
		if !known {
			continue
		}
		if len(messages) == maxMessages {
			return nil, errTooMany
		}
		m := Message{
			Type:        kind,
			AckRequired: packet[0]&ackBit != 0,
			SSRC:        binary.BigEndian.Uint32(packet[4:]),
		}
		if kind&callControl != 0 {
			m.Call = &Call{}
		}
		if err := m.readFields(packet[headerSize:]); err != nil {
			return nil, err
		}
		messages = append(messages, m)
	}
	return messages, nil
}

// cutPacket splits off the first RTCP packet, less its padding (RFC 3550 6.4.1).
func cutPacket(data []byte) (packet, rest []byte, err error) {
	if len(data) < wordSize || data[0]&0xc0 != version2 {
		return nil, nil, errNotRTCP
	}
	size := (int(binary.BigEndian.Uint16(data[2:])) + 1) * wordSize
	if size > len(data) {
		return nil, nil, errPacketOverrun
	}
	padding := 0
	if data[0]&paddingBit != 0 {
		padding = int(data[size-1])
		if padding == 0 || padding > size-wordSize {
			return nil, nil, errPadding
		}
	}
	return data[:size-padding], data[size:], nil
}

func typeOf(packet []byte) (t Type, known bool) {
	if len(packet) < headerSize || packet[1] != rtcpAPP {
		return 0, false
	}
	t = Type(packet[0] & typeMask)
	switch string(packet[8:headerSize]) {
	case floorName:
	case callName:
		t |= callControl
	default:
		return 0, false
	}
	return t, t.layout() != nil
}

func (m *Message) readFields(data []byte) error {
	for len(data) >= wordSize {
		id, start, size := data[0], 2, int(data[1])
		if id >= firstLongID {
			start, size = 3, int(binary.BigEndian.Uint16(data[1:]))
		}
		end := start + size
		if end > len(data) {
			return errFieldOverrun
		}
		if field, value := fieldByID[id], data[start:end]; m.Call != nil {
			m.Call.set(id, value)
		} else if field.accepts(value) {
			m.set(field, value)
		}
		data = data[min(padded(end), len(data)):]
	}
	return nil
}

func (f Field) accepts(value []byte) bool {
	switch f {
	case 0:
		return false
	case HasCause:
		return len(value) >= 2
	case HasGrantedParty, HasUser:
		return utf8.Valid(value)
	case HasTrackInfo:
		// A flag, the participant type's length, that type padded, then whole references.
		return len(value)%wordSize == 2 && 2+padded(int(value[1])) <= len(value)
	case HasTalkerSSRC:
		return len(value) == 6
	default:
		return len(value) == 2
	}
}

func (m *Message) set(field Field, value []byte) {
	m.Has |= field
	switch field {
	case HasPriority:
		m.Priority = value[0]
	case HasDuration:
		m.Duration = binary.BigEndian.Uint16(value)
	case HasCause:
		m.Cause = binary.BigEndian.Uint16(value)
		if phrase := value[2:]; utf8.Valid(phrase) {
			m.Phrase = string(phrase)
		}
	case HasQueueInfo:
		m.QueuePosition, m.QueuePriority = value[0], value[1]
	case HasGrantedParty:
		m.GrantedParty = string(value)
	case HasPermission:
		m.Permission = binary.BigEndian.Uint16(value) != 0
	case HasUser:
		m.User = string(value)
	case HasSequence:
		m.Sequence = binary.BigEndian.Uint16(value)
	case HasSource:
		m.Source = binary.BigEndian.Uint16(value)
	case HasTrackInfo:
		m.TrackInfo = string(value)
	case HasAcked:
		m.Acked = Type(value[0] & typeMask) // Some clients leave the ack bit in.
	case HasIndicator:
		m.Indicator = binary.BigEndian.Uint16(value)
	case HasTalkerSSRC:
		m.TalkerSSRC = binary.BigEndian.Uint32(value)
	}
}
