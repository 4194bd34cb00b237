package position

import (
	"holdfast/internal/client/radio"
)

// What a page and its position say to each other, as one JSON object in each WebSocket message.
// The page's side is radio.js in the console. Both come from one program, so this is no part of the API.

// maxRequest is in bytes. An SDP offer for all lines has about 35,000.
const maxRequest = 96 << 10

// request is from the page. Its type says which other fields count.
type request struct {
	Type string `json:"type"`
	// ID is repeated in the reply.
	ID int `json:"id"`

	// The first request signs in. Instance is the same for as long as the page lives, so that its calls can follow it to another node.
	User     string        `json:"user"`
	Password string        `json:"password"`
	Instance string        `json:"instance"`
	Resume   []resumedLine `json:"resume"`

	SDP string `json:"sdp"`
	// Line is the key of a line, To an identity, and IDs several.
	Line string   `json:"line"`
	To   string   `json:"to"`
	IDs  []string `json:"ids"`
	// On raises an emergency, where false cancels it.
	On     bool    `json:"on"`
	Text   string  `json:"text"`
	Status *uint16 `json:"status"`
	Circle circle  `json:"circle"`
}

type circle struct {
	Latitude  float64 `json:"latitude"`
	Longitude float64 `json:"longitude"`
	Metres    uint32  `json:"metres"`
}

// resumedLine is a call that the page had through another node.
type resumedLine struct {
	Key    string       `json:"key"`
	Dialog radio.Dialog `json:"dialog"`
}

// reply answers a request. A press is answered when it has ended.
type reply struct {
	Type  string `json:"type"`
	ID    int    `json:"id"`
	Error string `json:"error,omitempty"`
	// Final says of a failed sign-in that no other node would take it either.
	Final  bool `json:"final,omitempty"`
	Result any  `json:"result,omitempty"`
}

// profile is the result of a sign-in.
type profile struct {
	Node   string `json:"node"`
	Domain string `json:"domain"`
	User   named  `json:"user"`
	// Now is the node's Unix time in milliseconds, since the browser's clock may be wrong.
	Now int64 `json:"now"`
	// Preempts says that the user's press takes the floor from an ordinary talker.
	Preempts bool           `json:"preempts"`
	Groups   []groupProfile `json:"groups"`
	URLs     []string       `json:"urls"`
	// Voice is the UDP address that the browser must reach.
	Voice string `json:"voice"`
	Codec string `json:"codec"`
	// Narrowband says why the codec is not Opus.
	Narrowband string `json:"narrowband,omitempty"`
}

type named struct {
	ID   string `json:"id"`
	Name string `json:"name,omitempty"`
}

type groupProfile struct {
	named
	Affiliated bool     `json:"affiliated"`
	Statuses   []status `json:"statuses,omitempty"`
}

type status struct {
	ID    uint32 `json:"id"`
	Label string `json:"label"`
}

// state has all lines. It is sent whenever one has changed.
type state struct {
	Type  string      `json:"type"`
	Lines []lineState `json:"lines"`
}

type lineState struct {
	Key string `json:"key"`
	// Slot is the number of the WebRTC track that has its voice.
	Slot      int   `json:"slot"`
	With      named `json:"with"`
	Private   bool  `json:"private"`
	Monitored bool  `json:"monitored"`
	// Regroup says that the line is a regroup's. PatchedTo is the one that has this group's voice meanwhile.
	Regroup   bool   `json:"regroup"`
	PatchedTo *named `json:"patched_to,omitempty"`
	// Phase is idle, calling, ringing or connected. Only a call that the user can answer rings.
	Phase string `json:"phase"`
	// Level is emergency, imminent-peril or "".
	Level    string `json:"level"`
	RaisedBy named  `json:"raised_by"`
	// Floor is idle, taken, queued, granted, or none in a full-duplex call.
	Floor  string `json:"floor"`
	Talker named  `json:"talker"`
	// Trouble says why the line has no call.
	Trouble string        `json:"trouble"`
	Dialog  *radio.Dialog `json:"dialog,omitempty"`
}

// notice is news that came outside any call.
type notice struct {
	Type string `json:"type"`
	// Kind is one of emergency, imminent-peril and alert, which On begins or ends.
	Kind  string `json:"kind"`
	On    bool   `json:"on"`
	From  named  `json:"from"`
	Group named  `json:"group"`
}

// text is a text that has come, or a status with its label as the text.
type text struct {
	Type   string `json:"type"`
	ID     string `json:"id"`
	From   named  `json:"from"`
	Group  named  `json:"group"`
	Text   string `json:"text"`
	Status bool   `json:"status"`
}

// receipt says what has become of a text that was sent.
type receipt struct {
	Type        string `json:"type"`
	ID          string `json:"id"`
	From        named  `json:"from"`
	Disposition string `json:"disposition"`
}

// beat shows the page that its node lives.
type beat struct {
	Type string `json:"type"`
	// A page without a token has no other way to learn why its lines are silent.
	Isolated bool `json:"isolated,omitempty"`
	ShutOut  bool `json:"shut_out,omitempty"` // The user is disabled or deleted.
}
