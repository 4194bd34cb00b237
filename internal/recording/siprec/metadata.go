package siprec

import (
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/recording"
)

// document is the metadata of RFC 7865, in the order of its schema. It is always complete, because some recorders read no other.
type document struct {
	XMLName      xml.Name      `xml:"urn:ietf:params:xml:ns:recording:1 recording"`
	Mode         string        `xml:"datamode"`
	Session      sessionInfo   `xml:"session"`
	Participants []participant `xml:"participant"`
	Streams      []streamInfo  `xml:"stream"`
	Recorded     association   `xml:"sessionrecordingassoc"`
	InSession    []association `xml:"participantsessionassoc"`
	OnStream     []association `xml:"participantstreamassoc"`
	// No standard has elements for push-to-talk.
	Call callInfo `xml:"urn:holdfast:recording:1 call"`
}

type sessionInfo struct {
	ID string `xml:"session_id,attr"`
}

type participant struct {
	ID   string `xml:"participant_id,attr"`
	Name struct {
		Identity string `xml:"aor,attr"`
	} `xml:"nameID"`
}

type streamInfo struct {
	ID      string `xml:"stream_id,attr"`
	Session string `xml:"session_id,attr"`
	Label   int    `xml:"label"`
}

type association struct {
	Participant string   `xml:"participant_id,attr,omitempty"`
	Session     string   `xml:"session_id,attr,omitempty"`
	Sends       []string `xml:"send"`
	Since       string   `xml:"associate-time,omitempty"`
	Until       string   `xml:"disassociate-time,omitempty"`
}

type callInfo struct {
	Session string      `xml:"session,attr"`
	Group   string      `xml:"group,attr,omitempty"`
	Bursts  []burstInfo `xml:"burst"`
}

type burstInfo struct {
	ID        string   `xml:"id,attr"`
	Talker    string   `xml:"talker,attr"`
	Label     int      `xml:"label,attr"`
	Start     string   `xml:"start,attr"`
	End       string   `xml:"end,attr,omitempty"`
	Emergency bool     `xml:"emergency,attr"`
	Position  string   `xml:"position,attr,omitempty"`
	NotSent   string   `xml:"not-sent,attr,omitempty"`
	Aliases   []string `xml:"alias"`
}

// idOf makes a UUID of a name, so that every node gives a call and its parties the same ones (RFC 7865 6.9).
func idOf(name string) string {
	id := uuid.NewSHA1(uuid.NameSpaceURL, []byte(name))
	return base64.StdEncoding.EncodeToString(id[:])
}

func textOf(t time.Time) string { return t.UTC().Format(audit.TimeFormat) }

func newDocument(domain string, session uint64, group string, turns []turn) document {
	identity := model.SessionIdentity(session, domain)
	d := document{Mode: "complete", Session: sessionInfo{idOf(identity)}, Call: callInfo{Session: identity, Group: group}}
	d.Recorded.Session = d.Session.ID
	for label := 1; label <= streamCount; label++ {
		d.Streams = append(d.Streams, streamInfo{idOf(fmt.Sprint(identity, "#", label)), d.Session.ID, label})
	}
	for _, t := range turns {
		b := burstInfo{
			ID: recording.IDOf(t.burst).String(), Talker: t.burst.Talker, Label: t.label + 1, Start: textOf(t.start), Emergency: t.emergency,
			Position: audit.PositionOf(t.burst.Position).String(), NotSent: t.undecoded, Aliases: t.burst.Aliases,
		}
		talker := &d.OnStream[d.participant(b.Talker)]
		talker.Sends, talker.Since, talker.Until = []string{d.Streams[t.label].ID}, b.Start, ""
		if t.isOver { // RFC 7865 6.8.1
			b.End = textOf(t.end)
			talker.Sends, talker.Until = nil, b.End
		}
		if t.burst.Peer != "" {
			d.participant(t.burst.Peer)
		}
		d.Call.Bursts = append(d.Call.Bursts, b)
	}
	return d
}

// participant returns a user's place in the lists, to which it adds one who is new.
func (d *document) participant(user string) int {
	if i := slices.IndexFunc(d.Participants, func(p participant) bool { return p.Name.Identity == user }); i >= 0 {
		return i
	}
	p := participant{ID: idOf(user)}
	p.Name.Identity = user
	d.Participants = append(d.Participants, p)
	d.InSession = append(d.InSession, association{Participant: p.ID, Session: d.Session.ID})
	d.OnStream = append(d.OnStream, association{Participant: p.ID})
	return len(d.Participants) - 1
}

func (d document) encode() []byte {
	text, _ := xml.Marshal(d) // It has only text and numbers.
	return append([]byte(xml.Header), text...)
}
