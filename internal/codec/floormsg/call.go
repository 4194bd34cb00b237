package floormsg

import (
	"encoding/binary"
	"strings"
	"unicode/utf8"
)

// The call control of a pre-established session (TS 24.380 8.3).

const (
	callName    = "MCPC"
	callControl = 0x20
	// maxMIKEY leaves room in a datagram for the other fields.
	maxMIKEY = 1000
)

// The kinds of session (TS 24.380 8.3.3.3).
const (
	SessionPrivate     = 1
	SessionPrearranged = 3
	SessionChat        = 4
)

// Reason codes of an Acknowledge (TS 24.380 8.3.3.8).
const (
	Accepted    = 0
	Busy        = 1
	NotAccepted = 2
)

// The field IDs of TS 24.380 8.3.3.1.
const (
	idStreams     = 0
	idSession     = 1
	idWarning     = 2
	idGroup       = 3
	idAnswerState = 4
	idInviting    = 5
	idReason      = 6
	idReasonCause = 7
	idInvited     = 8
	idMIKEY       = 192
)

// AnswerState says whether a callee has answered yet. The zero value leaves the field out.
type AnswerState uint8

// One more than on the wire.
const (
	Unconfirmed AnswerState = iota + 1
	Confirmed
)

// Call is the fields of a Connect, Disconnect or Acknowledge. Empty ones are left out.
type Call struct {
	SessionType uint8
	Session     string
	// The numbers of the m= lines in use, from 1. FloorLine 0 means no floor control.
	AudioLine, FloorLine uint8
	Warning              string
	Group                string
	Answer               AnswerState
	Inviting, Invited    string
	MIKEY                string // The raw I_MESSAGE. It is not text.
	Reason               uint16 // Of an Acknowledge.
	CalleeBusy           bool   // Of a Disconnect.
}

func (c *Call) appendFields(dst []byte, t Type) []byte {
	word := func(n uint16) string { return string([]byte{byte(n >> 8), byte(n)}) }
	if t == Acknowledge {
		return appendCallField(dst, idReason, word(c.Reason))
	}
	dst = appendCallField(dst, idSession, string([]byte{c.SessionType})+c.Session)
	if t == Disconnect {
		if c.CalleeBusy {
			dst = appendCallField(dst, idReasonCause, word(0))
		}
		return dst
	}
	dst = appendCallField(dst, idGroup, c.Group)
	if c.AudioLine != 0 {
		dst = appendCallField(dst, idStreams, string([]byte{c.AudioLine, c.FloorLine}))
	}
	dst = appendCallField(dst, idWarning, strings.ToValidUTF8(c.Warning[:min(len(c.Warning), maxValue)], ""))
	if c.Answer != 0 {
		dst = appendCallField(dst, idAnswerState, word(uint16(c.Answer)-1))
	}
	dst = appendCallField(dst, idInviting, c.Inviting)
	dst = appendCallField(dst, idInvited, c.Invited)
	return appendCallField(dst, idMIKEY, c.MIKEY)
}

func appendCallField(dst []byte, id byte, value string) []byte {
	start := len(dst)
	switch {
	case value == "", len(value) > maxMIKEY, id < firstLongID && len(value) > maxValue:
		return dst
	case id < firstLongID:
		dst = append(dst, id, byte(len(value)))
	default:
		dst = binary.BigEndian.AppendUint16(append(dst, id), uint16(len(value)))
	}
	dst = append(dst, value...)
	return append(dst, make([]byte, padded(len(dst)-start)-(len(dst)-start))...)
}

func (c *Call) set(id byte, value []byte) {
	text := func(field *string, value []byte) {
		if utf8.Valid(value) {
			*field = string(value)
		}
	}
	switch isWord := len(value) == 2; {
	case id == idSession && len(value) > 0:
		c.SessionType = value[0]
		text(&c.Session, value[1:])
	case id == idStreams && isWord && value[0] != 0:
		c.AudioLine, c.FloorLine = value[0], value[1]
	case id == idWarning:
		text(&c.Warning, value)
	case id == idGroup:
		text(&c.Group, value)
	case id == idAnswerState && isWord && binary.BigEndian.Uint16(value) < 2:
		c.Answer = AnswerState(value[1] + 1)
	case id == idInviting:
		text(&c.Inviting, value)
	case id == idInvited:
		text(&c.Invited, value)
	case id == idReason && isWord:
		c.Reason = binary.BigEndian.Uint16(value)
	case id == idReasonCause && isWord:
		c.CalleeBusy = binary.BigEndian.Uint16(value) == 0
	case id == idMIKEY:
		c.MIKEY = string(value)
	}
}
