// Package floormsg reads and writes the floor control messages of TS 24.380
// clause 8: RTCP APP packets named MCPT, and those named MCPC, which control the calls
// of a pre-established session.
//
//	| V=2, P, subtype | 204 | length in words - 1 |
//	| SSRC of the sender                          |
//	| "MCPT"                                      |
//	| ID | length | value, padded to a whole word |  for each field
package floormsg

import "strconv"

// Type is the subtype of a message, without the bit that asks for a Floor Ack.
type Type uint8

// The types, with their values on the wire (TS 24.380 8.2.2).
const (
	Request              Type = 0
	Granted              Type = 1
	Taken                Type = 2
	Deny                 Type = 3
	Release              Type = 4
	Idle                 Type = 5
	Revoke               Type = 6
	RevokeRequest        Type = 7
	QueuePositionRequest Type = 8
	QueuePositionInfo    Type = 9
	Ack                  Type = 10

	// Those of MCPC (TS 24.380 8.3.2) have callControl added.
	Connect     Type = callControl
	Disconnect  Type = callControl | 1
	Acknowledge Type = callControl | 2
)

// String returns the standard's name for the type, such as "Floor Granted".
func (t Type) String() string {
	if l := t.layout(); l != nil {
		return l.name
	}
	return "subtype " + strconv.Itoa(int(t))
}

// Field is a set of the fields of a Message.
type Field uint32

// One bit for each field.
const (
	HasPriority Field = 1 << iota
	HasDuration
	HasCause     // Cause and Phrase.
	HasQueueInfo // QueuePosition and QueuePriority.
	HasGrantedParty
	HasPermission
	HasUser
	HasSequence
	HasSource
	HasTrackInfo
	HasAcked
	HasIndicator
	HasTalkerSSRC
)

// Bits of the Floor Indicator (TS 24.380 8.2.3.15).
const (
	IndicatorNormal        = 0x8000
	IndicatorBroadcast     = 0x4000
	IndicatorEmergency     = 0x1000
	IndicatorImminentPeril = 0x0800
	IndicatorQueueing      = 0x0400
	IndicatorMultiTalker   = 0x0080
)

// Causes of a Floor Deny (TS 24.380 8.2.6.2).
const (
	DenyTaken       = 1
	DenyAlone       = 3
	DenyReceiveOnly = 5
	DenyQueueFull   = 7
	DenyOther       = 255
)

// Causes of a Floor Revoke (TS 24.380 8.2.10.2).
const (
	RevokeTooLong      = 2
	RevokeNoPermission = 3
	RevokePreempted    = 4
	RevokeByAnother    = 7
)

// Senders of a Floor Ack (TS 24.380 8.2.3.12).
const (
	SourceClient      = 0
	SourceControlling = 2
)

// NotQueued is the queue position of a participant who is not in the queue (TS 24.380 8.2.3.5).
const NotQueued = 254

// Message is one floor control message. A field counts only if its bit is in Has.
type Message struct {
	Type        Type
	AckRequired bool
	SSRC        uint32 // Of the sender.
	Has         Field

	Priority                     uint8
	Duration                     uint16 // Seconds.
	Cause                        uint16
	Phrase                       string
	QueuePosition, QueuePriority uint8
	GrantedParty                 string
	Permission                   bool
	User                         string
	Sequence                     uint16
	Source                       uint16
	TrackInfo                    string // The raw value, to be echoed in a reply. It is not text.
	Acked                        Type
	Indicator                    uint16
	TalkerSSRC                   uint32

	// Call is set in Connect, Disconnect and Acknowledge, and only there.
	Call *Call
}

const (
	version2   = 0x80
	paddingBit = 0x20
	ackBit     = 0x10
	typeMask   = 0x0f
	rtcpAPP    = 204
	floorName  = "MCPT"
	headerSize = 12
	wordSize   = 4
	// maxValue is what a field's length byte can count.
	maxValue = 255
)

// The field IDs of TS 24.380 8.2.3.1.
const (
	idPriority     = 0
	idDuration     = 1
	idCause        = 2
	idQueueInfo    = 3
	idGrantedParty = 4
	idPermission   = 5
	idUser         = 6
	idSequence     = 8
	idSource       = 10
	idTrackInfo    = 11
	idAcked        = 12
	idIndicator    = 13
	idTalkerSSRC   = 14
	// firstLongID and those above it have a length of two bytes.
	firstLongID = 192
)

var fieldByID = [256]Field{
	idPriority: HasPriority, idDuration: HasDuration, idCause: HasCause, idQueueInfo: HasQueueInfo,
	idGrantedParty: HasGrantedParty, idPermission: HasPermission, idUser: HasUser, idSequence: HasSequence,
	idSource: HasSource, idTrackInfo: HasTrackInfo, idAcked: HasAcked, idIndicator: HasIndicator,
	idTalkerSSRC: HasTalkerSSRC,

	// Version 13.0 numbered them differently.
	102: HasPriority, 103: HasDuration, 104: HasCause, 105: HasQueueInfo, 106: HasGrantedParty,
	108: HasPermission, 109: HasUser, 111: HasSequence, 113: HasSource, 114: HasTrackInfo,
	115: HasAcked, 116: HasIndicator,
}

// layout is what TS 24.380 8.2.4 to 8.2.13 allow in one type of message.
type layout struct {
	name       string
	mayAskAck  bool
	fieldOrder []byte
}

var layouts = [...]*layout{
	Request:              {"Floor Request", false, []byte{idPriority, idUser, idTrackInfo, idIndicator}},
	Granted:              {"Floor Granted", true, []byte{idDuration, idTalkerSSRC, idPriority, idTrackInfo, idIndicator}},
	Taken:                {"Floor Taken", true, []byte{idGrantedParty, idPermission, idSequence, idTrackInfo, idIndicator, idTalkerSSRC}},
	Deny:                 {"Floor Deny", true, []byte{idCause, idTrackInfo, idIndicator}},
	Release:              {"Floor Release", true, []byte{idUser, idTrackInfo, idIndicator}},
	Idle:                 {"Floor Idle", true, []byte{idSequence, idTrackInfo, idIndicator}},
	Revoke:               {"Floor Revoke", false, []byte{idCause, idTrackInfo, idIndicator}},
	RevokeRequest:        {"Floor Revoke Request", false, []byte{idUser, idTrackInfo}},
	QueuePositionRequest: {"Floor Queue Position Request", false, []byte{idUser, idTrackInfo}},
	QueuePositionInfo:    {"Floor Queue Position Info", true, []byte{idQueueInfo, idTrackInfo, idIndicator}},
	Ack:                  {"Floor Ack", false, []byte{idSource, idAcked, idTrackInfo}},
	Connect:              {"Connect", true, nil},
	Disconnect:           {"Disconnect", true, nil},
	Acknowledge:          {"Acknowledge", false, nil},
}

// layout returns nil for an unknown type.
func (t Type) layout() *layout {
	if int(t) >= len(layouts) {
		return nil
	}
	return layouts[t]
}

// padded rounds size up to whole words.
func padded(size int) int { return (size + wordSize - 1) &^ (wordSize - 1) }
