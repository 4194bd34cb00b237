package inquiry

import (
	"cmp"
	_ "embed" // For the page.
	"encoding/csv"
	"encoding/json"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/recording"
)

func (q *Inquiry) writeTimeline(out io.Writer) error {
	return audit.WriteCSV(out, func(yield func(audit.Entry, error) bool) {
		for _, e := range q.events {
			if !yield(e, nil) {
				return
			}
		}
	})
}

func writeRecordings(out io.Writer, items []item) error {
	const header = "id start duration_ms talker aliases group peer session emergency codec lost gaps file audio_offset_s note damage"
	rows := [][]string{strings.Fields(header)}
	for _, it := range items {
		rows = append(rows, audit.TextCells(it.ID, it.Start.Format(audit.TimeFormat), fmt.Sprint(it.Duration), it.Talker,
			strings.Join(it.Aliases, " "), it.Group, it.Peer, it.Session, fmt.Sprint(it.Emergency), it.Codec, fmt.Sprint(it.Lost),
			describeGaps(it.Gaps), it.File, fmt.Sprintf("%.3f", it.Offset), it.Undecoded, describeDamage(it.Unreadable)))
	}
	return csv.NewWriter(out).WriteAll(rows)
}

func describeGaps(gaps []recording.Gap) string {
	var texts []string
	for _, g := range gaps {
		if from := g.From.Format(audit.TimeFormat); g.To.IsZero() {
			texts = append(texts, "breaks off at "+from)
		} else {
			texts = append(texts, fmt.Sprintf("%v missing at %s", g.To.Sub(g.From), from))
		}
	}
	return strings.Join(texts, "; ")
}

func describeDamage(unreadable []recording.Gap) string {
	if len(unreadable) == 0 {
		return ""
	}
	return "DAMAGED, and no copy can be read: " + describeGaps(unreadable)
}

// writePositions writes a point for each event and each recording that has one (RFC 7946).
func (q *Inquiry) writePositions(out io.Writer, items []item) error {
	type object = map[string]any
	features := []object{}
	add := func(p *audit.Position, properties object) {
		if p != nil {
			point := object{"type": "Point", "coordinates": []float64{p.Longitude, p.Latitude}}
			features = append(features, object{"type": "Feature", "geometry": point, "properties": properties})
		}
	}
	for _, e := range q.events {
		add(e.Position, object{"at": e.At, "user": e.User, "kind": e.Kind, "id": e.ID})
	}
	for _, it := range items {
		add(it.Position, object{"at": it.Start, "user": it.Talker, "kind": "recording", "id": it.ID})
	}
	return json.NewEncoder(out).Encode(object{"type": "FeatureCollection", "features": features})
}

//go:embed page.html
var pageText string

var page = template.Must(template.New("").Funcs(template.FuncMap{
	"time":    func(t time.Time) string { return t.Format("2006-01-02 15:04:05.000") },
	"seconds": func(milliseconds int64) string { return fmt.Sprintf("%.1f s", float64(milliseconds)/1000) },
	"gaps":    describeGaps,
	"damage":  describeDamage,
}).Parse(pageText))

// line is a row of the page: a recording, or else an event.
type line struct {
	At        time.Time
	Recording *item
	Event     *audit.Entry
	// NoVoice says that the event begins a talk burst which has no recording.
	NoVoice bool
}

// eventTolerance is how far a recording may lie outside the events of its talk burst, which get their times only as they are committed.
const eventTolerance = time.Second

type talker struct{ session, user string }

// burst is a talk burst as the audit trail has it.
type burst struct {
	event      int // The place of its talk-began.
	start, end time.Time
}

func (b burst) distance(t time.Time) time.Duration { return max(0, b.start.Sub(t), t.Sub(b.end)) }

// bursts returns each talker's in their order. One without a talk-ended lasts until the next, or until the inquiry was made.
func (q *Inquiry) bursts() map[talker][]burst {
	bursts := map[talker][]burst{}
	for i, e := range q.events {
		who := talker{e.Session, e.User}
		if own := bursts[who]; len(own) > 0 && strings.HasPrefix(e.Kind, "talk-") && own[len(own)-1].end.After(e.At) {
			own[len(own)-1].end = e.At
		}
		if e.Kind == "talk-began" {
			bursts[who] = append(bursts[who], burst{i, e.At, q.Created})
		}
	}
	return bursts
}

// recordedBursts returns the places among the events of each talk-began that has a recording.
// It goes by the middle of a recording. The time in its ID is shard time, which may differ from the events' wall clock.
func (q *Inquiry) recordedBursts() map[int]bool {
	bursts, recorded := q.bursts(), map[int]bool{}
	for _, r := range q.Recordings {
		own := bursts[talker{model.SessionIdentity(r.Session, q.Domain), r.Talker}]
		if len(own) == 0 {
			continue
		}
		middle := r.Start.Add(r.End.Sub(r.Start) / 2)
		next, _ := slices.BinarySearchFunc(own, middle, func(b burst, t time.Time) int { return b.start.Compare(t) })
		nearest := slices.MinFunc(own[max(0, next-1):min(next+1, len(own))], func(a, b burst) int {
			return cmp.Compare(a.distance(middle), b.distance(middle))
		})
		if nearest.distance(middle) <= eventTolerance {
			recorded[nearest.event] = true
		}
	}
	return recorded
}

// eventLines leaves out the beginning and the end of a talk burst that has a recording, which stands for both.
func (q *Inquiry) eventLines() (lines []line) {
	recorded, hasNoVoice := q.recordedBursts(), map[talker]bool{}
	for i, e := range q.events {
		who, begins := talker{e.Session, e.User}, e.Kind == "talk-began"
		if begins {
			hasNoVoice[who] = !recorded[i]
		}
		if !strings.HasPrefix(e.Kind, "talk-") || hasNoVoice[who] || len(q.Recordings) == 0 {
			lines = append(lines, line{At: e.At, Event: &q.events[i], NoVoice: begins})
		}
	}
	return lines
}

func (q *Inquiry) writePage(out io.Writer, items []item, hasAudio bool) error {
	lines := q.eventLines()
	for i := range items {
		lines = append(lines, line{At: items[i].Start, Recording: &items[i]})
	}
	slices.SortStableFunc(lines, func(a, b line) int { return a.At.Compare(b.At) })
	return page.Execute(out, map[string]any{"Manifest": q.Manifest, "Lines": lines, "HasAudio": hasAudio})
}
