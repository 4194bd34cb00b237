package floorcontrol

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

// Ann and Bob can queue, and Cy cannot. Dee pre-empts. Lis only listens, and Pho is a plain phone.
var speakers = []string{"ann", "bob", "cy", "dee", "lis", "pho"}

type row struct{ name, given, when, want, state string }

type bench struct {
	floors           *Floors
	now              int64
	term             uint64
	implicitRequests uint64
	added            map[string]call.AddMediaLeg
	relayed          uint64
	messages         []FloorMessage
	said             []string
}

func newBench() *bench {
	return &bench{floors: New(&journal.Journal{}, 1, nil, nil, 1), now: 1, term: 1, added: map[string]call.AddMediaLeg{}}
}

func (h *bench) play(script string) string {
	h.said, h.messages = nil, nil
	for command := range strings.SplitSeq(script, ";") {
		if words := strings.Fields(command); len(words) > 0 {
			h.do(words[0], words[1], words[2:])
		}
	}
	return strings.Join(h.said, ", ")
}

func (h *bench) do(who, verb string, args []string) {
	leg, has := uint64(slices.Index(speakers, who)+1), func(word string) bool { return slices.Contains(args, word) }
	msg := floormsg.Message{AckRequired: has("ack")}
	if len(args) > 0 {
		priority, err := strconv.Atoi(args[0])
		msg.Priority = uint8(priority)
		if err == nil {
			msg.Has = floormsg.HasPriority
		}
	}
	switch verb {
	case "joins", "raises":
		added := call.AddMediaLeg{
			Leg: leg, Session: 1, User: who, SSRC: uint32(leg), Priority: 100, ListenOnly: who == "lis",
			ImplicitRequest: h.added[who].ImplicitRequest,
			Rules:           call.Rules{Queueing: true, TalkTime: 10 * model.Second, HangTime: 30 * model.Second},
			Media:           &model.Media{Floor: &model.FloorChannel{Queueing: who != "cy"}},
		}
		switch who {
		case "dee":
			added.Priority = 200
		case "pho":
			added.Media.Floor = nil
		}
		if verb == "raises" {
			added.Level = model.Level(model.Level_value[strings.ToUpper(args[0])])
			added.Rules.Level, added.ListenOnly = added.Level, added.ListenOnly && added.Level != model.Emergency
		}
		added.Awaited = has("awaited")
		if added.Awaited {
			added.Media.Floor = nil
		}
		if has("asking") {
			h.implicitRequests++
			added.ImplicitRequest = h.implicitRequests
		}
		h.added[who] = added
		h.floors.Apply(added, h.now)
	case "leaves":
		delete(h.added, who)
		if h.relayed == leg {
			h.relayed = 0 // As the relay does.
		}
		h.floors.Apply(call.RemoveMediaLeg{Leg: leg}, h.now)
	case "requests", "releases", "wonders":
		msg.Type = map[string]floormsg.Type{"requests": floormsg.Request, "releases": floormsg.Release,
			"wonders": floormsg.QueuePositionRequest}[verb]
		h.floors.Receive(leg, &msg, h.now)
	case "latches":
		h.floors.Latched(leg, h.now)
	case "catches":
		h.floors.CaughtUp(leg, h.now)
	case "dials":
		h.floors.Digit(leg, args[0][0], h.now)
	case "sends":
		h.floors.Voice(leg, uint32(leg)+uint32(msg.Priority), h.now)
	case "passes", "talks":
		for range msg.Priority {
			if verb == "talks" {
				h.floors.Voice(leg, uint32(leg), h.now)
			}
			for h.now += model.Second; h.floors.Tick(h.now); {
				h.listen()
			}
		}
	case "dies":
		h.term++
		h.relayed, h.floors = 0, New(&journal.Journal{}, h.term, h.floors.Records(), collections.Sorted(h.added), h.now)
	}
	h.listen()
}

func (h *bench) listen() {
	out := h.floors.Drain()
	for _, t := range out.Talkers {
		h.relayed = t.Leg
	}
	h.messages = append(h.messages, out.Messages...)
	for _, m := range out.Messages {
		line := speakers[m.Leg-1] + " " + strings.ToLower(strings.TrimPrefix(m.Type.String(), "Floor "))
		switch m.Type {
		case floormsg.Taken:
			line += " " + m.GrantedParty
		case floormsg.Granted:
			line += fmt.Sprintf(" %ds", m.Duration)
		case floormsg.Deny, floormsg.Revoke:
			line += fmt.Sprint(" ", m.Cause)
		case floormsg.QueuePositionInfo:
			line = fmt.Sprint(speakers[m.Leg-1], " queued ", m.QueuePosition)
		}
		h.said = append(h.said, line)
	}
	if len(out.Inactive) > 0 {
		h.said = append(h.said, "inactive")
	}
}

func (h *bench) talker() string {
	if h.relayed == 0 {
		return ""
	}
	return speakers[h.relayed-1]
}

func TestFloorControl(t *testing.T) {
	const (
		two    = "ann joins; bob joins"
		taken  = two + "; ann requests"
		queued = taken + "; bob requests"
	)
	for _, r := range []row{
		{"a call starts idle", "", "ann joins", "ann idle", ""},
		{"or with its implicit request granted", "", "ann joins asking; bob joins", "ann granted 10s, bob taken ann", "ann"},
		{"an implicit request is served once", "ann joins asking; bob joins; ann releases", "ann joins", "", ""},
		{"an implicit request queues", taken, "dee joins; cy joins asking; bob joins asking", "dee taken ann, cy taken ann, bob queued 1", "ann"},
		{"one alone is denied", "ann joins", "ann requests", "ann deny 3", ""},
		{"an idle floor is granted", two, "ann requests", "ann granted 10s, bob taken ann", "ann"},
		{"a listener is denied", two + "; lis joins", "lis requests", "lis deny 5", ""},
		{"a taken floor is denied without queueing", taken + "; cy joins", "cy requests", "cy deny 1", "ann"},
		{"the talker is granted again, with the time left", taken + "; ann talks 3", "ann requests", "ann granted 7s", "ann"},
		{"a release is acknowledged first", taken, "ann releases ack", "ann ack, ann idle, bob idle", ""},
		{"another's release is answered to it alone", taken, "bob releases", "bob taken ann", "ann"},
		{"the floor is freed when the talker leaves", taken, "ann leaves", "bob idle", ""},
		{"or falls silent for T1", taken + "; time passes 3", "time passes 1", "ann idle, bob idle", ""},
		{"idle is repeated up to C7", "ann joins", "time passes 29", strings.Repeat("ann idle, ", 8) + "ann idle", ""},
		{"and T4 reports the silence", "ann joins; time passes 29", "time passes 9", "inactive", ""},
		{"T2 revokes, T8 repeats that, and voice goes on", taken + "; ann talks 9", "ann talks 2", "ann revoke 2, ann revoke 2", "ann"},
		{"until T3", taken + "; ann talks 12", "ann talks 1", "ann idle, bob idle", ""},
		{"voice without permission is revoked every T8", taken, "bob sends; bob sends; ann talks 1; bob sends", "bob revoke 3, bob revoke 3",
			"ann"},
		{"but not the tail of a talk burst", taken + "; ann releases", "ann sends", "", ""},
		{"listeners are told the SSRC that really comes", taken, "ann sends 5; ann sends 5", "bob taken ann", "ann"},

		{"a request queues", taken, "bob requests", "bob queued 1", "ann"},
		{"by priority, then arrival", "cy joins; " + two + "; cy requests",
			"ann requests 5; bob requests 5; ann requests 5; bob requests 6; ann wonders",
			"ann queued 1, bob queued 2, ann queued 1, bob queued 1, ann queued 2", "cy"},
		{"one who is not queued is told so", taken, "bob wonders", "bob queued 254", "ann"},
		{"a release leaves the queue", queued, "bob releases; ann releases", "bob taken ann, ann idle, bob idle", ""},
		{"so does leaving the call", queued, "bob leaves; ann releases", "ann idle", ""},
		{"the head is granted with no idle between", queued, "ann releases", "bob granted 10s, ann taken bob", "bob"},
		{"and again up to C20, and then T1 decides", queued + "; ann releases", "time passes 4",
			"bob granted 10s, bob granted 10s, ann idle, bob idle", ""},
		{"but not once it talks", queued + "; ann releases", "bob talks 3", "", "bob"},

		{"a pre-emptive user waits for the release", queued + "; dee joins", "dee requests; ann releases",
			"dee queued 1, ann revoke 4, dee granted 10s, ann taken dee, bob taken dee", "dee"},
		{"or for the grace time", taken + "; dee joins; dee requests; ann talks 2", "ann talks 1",
			"dee granted 10s, ann taken dee, bob taken dee", "dee"},
		{"imminent peril outranks that user", two + "; dee joins; dee requests", "ann raises imminent_peril asking",
			"ann queued 1, dee revoke 4", "dee"},
		{"an emergency's talker who is late to move after a takeover keeps the floor", two + "; ann raises emergency asking; node dies",
			"bob sends; bob sends; bob sends", "", "ann"},
		{"a leg is told the state again once it has been latched", taken, "bob latches", "bob taken ann", "ann"},
		{"an emergency pre-empts with no grace", taken, "bob raises emergency asking", "ann revoke 4, bob granted 10s, ann taken bob", "bob"},
		{"by its next request, if it made none", taken + "; bob raises emergency", "bob requests",
			"ann revoke 4, bob granted 10s, ann taken bob", "bob"},
		{"equals do not pre-empt", two + "; ann raises emergency asking", "bob raises emergency asking", "bob queued 1", "ann"},
		{"a revoked talker's emergency keeps the floor", taken + "; dee joins; dee requests", "ann raises emergency asking",
			"ann granted 10s, bob taken ann, dee taken ann", "ann"},
		{"a listener is revoked when its emergency ends", "ann joins; lis raises emergency asking", "lis raises normal; lis releases",
			"lis revoke 3, ann idle, lis idle", ""},
		{"or leaves the queue", "ann raises emergency asking; lis raises emergency asking", "lis raises normal; ann releases",
			"ann idle, lis idle", ""},

		{"an awaited callee is told nothing", "ann joins asking", "bob joins awaited; ann releases; ann requests", "ann idle, ann granted 10s",
			"ann"},
		{"until it answers, and hears what it missed", "ann joins asking; bob joins awaited; ann releases", "bob joins; bob catches up",
			"bob taken ann, bob idle", ""},
		{"if it missed anything", "ann joins; bob joins awaited", "bob joins; bob catches up", "bob idle", ""},

		{"a phone asks with * and is sent nothing", "ann joins; pho joins", "pho sends; pho dials *", "ann taken pho", "pho"},
		{"and gives back with #", "ann joins; pho joins; pho dials *", "pho dials #", "ann idle", ""},

		{"a new leader announces the floor, and keeps the queue", queued, "leader dies; ann releases",
			"ann granted 10s, bob taken ann, bob granted 10s, ann taken bob", "bob"},
		{"a talker who is heard keeps it", taken + "; leader dies", "bob sends; ann sends; bob sends", "bob revoke 3", "ann"},
		{"a silent one yields to a leg that is sending", taken + "; leader dies", "bob sends; bob sends", "bob granted 10s, ann taken bob",
			"bob"},
		{"a revoked one does not get it back", taken + "; dee joins; dee requests", "leader dies",
			"dee granted 10s, ann taken dee, bob taken dee", "dee"},
	} {
		t.Run(r.name, func(t *testing.T) {
			h := newBench()
			h.play(r.given)
			require.Equal(t, r.want, h.play(r.when))
			require.Equal(t, r.state, h.talker())
		})
	}
}

func TestFloorMessagesShowTheCallsState(t *testing.T) {
	h := newBench()
	h.play("ann joins; cy joins; lis joins; ann raises emergency")
	h.floors.Receive(1, &floormsg.Message{Type: floormsg.Request, TrackInfo: "track"}, h.now)
	h.messages = nil
	h.listen()
	granted, taken, toListener := h.messages[0], h.messages[1], h.messages[2]
	require.EqualValues(t, floormsg.IndicatorEmergency|floormsg.IndicatorQueueing, granted.Indicator)
	require.EqualValues(t, floormsg.IndicatorEmergency, taken.Indicator)
	require.Equal(t, []string{"track", ""}, []string{granted.TrackInfo, taken.TrackInfo})
	require.Equal(t, []uint32{1, 1}, []uint32{granted.TalkerSSRC, taken.TalkerSSRC})
	require.Equal(t, []bool{true, false}, []bool{taken.Permission, toListener.Permission})
}

func TestAFullQueueDenies(t *testing.T) {
	m := New(&journal.Journal{}, 1, nil, nil, 1)
	for leg := uint64(1); leg <= maxQueue+2; leg++ {
		m.Apply(call.AddMediaLeg{Leg: leg, Session: 1, ImplicitRequest: 1, Rules: call.Rules{Queueing: true},
			Media: &model.Media{Floor: &model.FloorChannel{Queueing: true}}}, 1)
		m.Drain()
		m.Receive(leg, &floormsg.Message{Type: floormsg.Request}, 1)
	}
	denied := m.Drain().Messages[0]
	require.Equal(t, []any{floormsg.Deny, uint16(floormsg.DenyQueueFull)}, []any{denied.Type, denied.Cause})
}

// Whatever happens, every leg's last word from us names the one leg that is relayed, and no sequence number goes back.
func TestEveryLegKnowsTheOneTalker(t *testing.T) {
	verbs := []string{
		"joins", "joins asking", "raises emergency asking", "raises imminent_peril", "leaves", "requests", "requests 3",
		"releases", "dials *", "sends", "talks 2", "passes 3", "dies",
	}
	rapid.Check(t, func(t *rapid.T) {
		h, beliefs, sequences := newBench(), map[uint64]string{}, map[uint64]uint16{}
		for range 60 {
			who := rapid.SampledFrom(speakers).Draw(t, "who")
			h.play(who + " " + rapid.SampledFrom(verbs).Draw(t, "verb"))
			for _, m := range h.messages {
				if last, known := sequences[m.Leg]; m.Has&floormsg.HasSequence != 0 {
					require.False(t, known && int16(m.Sequence-last) < 0)
					beliefs[m.Leg], sequences[m.Leg] = m.GrantedParty, m.Sequence
				} else if m.Type == floormsg.Granted {
					beliefs[m.Leg] = speakers[m.Leg-1]
				}
			}
			talker := h.floors.Talker(1)
			require.Equal(t, talker, h.talker())
			for i, name := range speakers {
				if _, seated := h.added[name]; !seated {
					delete(sequences, uint64(i+1))
				} else if name != "pho" {
					require.Equal(t, talker, beliefs[uint64(i+1)], name)
				}
			}
		}
	})
}
