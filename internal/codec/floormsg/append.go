package floormsg

import (
	"encoding/binary"
	"strings"
)

// Append appends m, whose Type must be one of this package's, as one RTCP packet.
//
// Some clients drop a message that surprises them, so it writes only the fields
// that the type has, in the standard's order, and AckRequired only where that is
// allowed. A Phrase that is too long is cut short; any other such value is left out.
func (m *Message) Append(dst []byte) []byte {
	layout := m.Type.layout()
	first := version2 | byte(m.Type&typeMask)
	if m.AckRequired && layout.mayAskAck {
		first |= ackBit
	}
	start := len(dst)
	dst = append(dst, first, rtcpAPP, 0, 0)
	dst = binary.BigEndian.AppendUint32(dst, m.SSRC)
	if m.Call != nil {
		dst = m.Call.appendFields(append(dst, callName...), m.Type)
	} else {
		dst = append(dst, floorName...)
	}
	for _, id := range layout.fieldOrder {
		if m.Has&fieldByID[id] != 0 {
			dst = m.appendField(dst, id)
		}
	}
	binary.BigEndian.PutUint16(dst[start+2:], uint16((len(dst)-start)/wordSize-1))
	return dst
}

func (m *Message) appendField(dst []byte, id byte) []byte {
	start := len(dst)
	dst = m.appendValue(append(dst, id, 0), id)
	size := len(dst) - start - 2
	if size > maxValue {
		return dst[:start]
	}
	dst[start+1] = byte(size)
	for (len(dst)-start)%wordSize != 0 {
		dst = append(dst, 0)
	}
	return dst
}

func (m *Message) appendValue(dst []byte, id byte) []byte {
	switch id {
	case idPriority:
		dst = append(dst, m.Priority, 0)
	case idDuration:
		dst = binary.BigEndian.AppendUint16(dst, m.Duration)
	case idCause:
		phrase := strings.ToValidUTF8(m.Phrase[:min(len(m.Phrase), maxValue-2)], "")
		dst = append(binary.BigEndian.AppendUint16(dst, m.Cause), phrase...)
	case idQueueInfo:
		dst = append(dst, m.QueuePosition, m.QueuePriority)
	case idGrantedParty:
		dst = append(dst, m.GrantedParty...)
	case idPermission:
		dst = append(dst, 0, 0)
		if m.Permission {
			dst[len(dst)-1] = 1
		}
	case idUser:
		dst = append(dst, m.User...)
	case idSequence:
		dst = binary.BigEndian.AppendUint16(dst, m.Sequence)
	case idSource:
		dst = binary.BigEndian.AppendUint16(dst, m.Source)
	case idTrackInfo:
		dst = append(dst, m.TrackInfo...)
	case idAcked:
		dst = append(dst, byte(m.Acked), 0)
	case idIndicator:
		dst = binary.BigEndian.AppendUint16(dst, m.Indicator)
	case idTalkerSSRC:
		dst = append(binary.BigEndian.AppendUint32(dst, m.TalkerSSRC), 0, 0)
	}
	return dst
}
