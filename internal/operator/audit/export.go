package audit

import (
	"cmp"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// maxTimeSkew is how far a shard's events may be out of the order of their times: the directory's come in late.
const maxTimeSkew = time.Minute

// Filter chooses events. Its zero value takes all.
type Filter struct {
	User, Group string
	Kinds       []model.AuditEvent_Kind
	From, To    time.Time // To is not included.
	Scope       agency.Scope
}

// Matches reports whether the filter takes an event.
func (f *Filter) Matches(e *model.AuditEvent) bool {
	at := time.UnixMilli(e.At)
	return (f.User == "" || e.User == f.User || slices.Contains(e.Others, f.User)) && (f.Group == "" || e.Group == f.Group) &&
		(f.Kinds == nil || slices.Contains(f.Kinds, e.Kind)) && !at.Before(f.From) && (f.To.IsZero() || at.Before(f.To)) &&
		f.Scope.Covers(e.Parties...)
}

// Entry is an event as it is exported.
type Entry struct {
	// ID is the shard and the event's number there. It is the same on every node.
	ID       string    `json:"id,omitempty"`
	At       time.Time `json:"at"`
	Kind     string    `json:"kind"`
	User     string    `json:"user,omitempty"`
	Operator string    `json:"operator,omitempty"`
	Others   []string  `json:"others,omitempty"`
	Group    string    `json:"group,omitempty"`
	Session  string    `json:"session,omitempty"`
	Detail   string    `json:"detail,omitempty"`
	Target   string    `json:"target,omitempty"`
	Position *Position `json:"position,omitempty"`
	Leg      *Leg      `json:"leg,omitempty"`
	// IsolatedOn names the node that recorded it in isolation.
	IsolatedOn string `json:"isolated_on,omitempty"`
	// Agencies are those whose operators may see it.
	Agencies []string `json:"agencies,omitempty"`
}

// KindName spells a kind as the export does.
func KindName(kind model.AuditEvent_Kind) string {
	return strings.ReplaceAll(strings.ToLower(kind.String()), "_", "-")
}

// ParseKind reads what KindName wrote.
func ParseKind(name string) (model.AuditEvent_Kind, error) {
	var names []string
	for _, number := range slices.Sorted(maps.Keys(model.AuditEvent_Kind_name)) {
		kind := model.AuditEvent_Kind(number)
		if KindName(kind) == name {
			return kind, nil
		}
		names = append(names, KindName(kind))
	}
	return 0, fmt.Errorf("%q is none of %s", name, strings.Join(names[1:], ", "))
}

// Entries yields the events that the filter takes, in the order of their times. Session identities are in the domain.
func (s *Store) Entries(f Filter, domain string) iter.Seq2[Entry, error] {
	if oldest := time.Now().Add(-s.retention.Age); f.From.Before(oldest) {
		f.From = oldest
	}
	return func(yield func(Entry, error) bool) {
		type head struct {
			Entry
			next func() (Entry, error, bool)
		}
		var heads []*head
		advance := func(h *head) bool {
			entry, err, more := h.next()
			h.Entry = entry
			if more && err == nil {
				heads = append(heads, h)
			} else if err != nil {
				yield(Entry{}, err)
			}
			return err == nil
		}
		for shard := range s.streams {
			for _, isolated := range [...]bool{false, true} {
				next, stop := iter.Pull2(s.entriesOf(shard, &f, domain, isolated))
				defer stop()
				if !advance(&head{next: next}) {
					return
				}
			}
		}
		for len(heads) > 0 {
			first := slices.MinFunc(heads, func(a, b *head) int { return cmp.Or(a.At.Compare(b.At), strings.Compare(a.ID, b.ID)) })
			heads = slices.DeleteFunc(heads, func(h *head) bool { return h == first })
			if !yield(first.Entry, nil) || !advance(first) {
				return
			}
		}
	}
}

// entriesOf yields either a shard's events from isolations, or its others. The former came into the trail
// when they were merged, and from several nodes, so all of them are read before the first is yielded.
func (s *Store) entriesOf(shard int, f *Filter, domain string, isolated bool) iter.Seq2[Entry, error] {
	isWanted := func(seg *segment) bool {
		return !seg.written.Before(f.From.Add(-maxTimeSkew)) && (seg.hasIsolated || !isolated)
	}
	return func(yield func(Entry, error) bool) {
		var held []Entry // Sorted.
		for c, err := range s.chunksIn(shard, 0, isWanted) {
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for i, e := range c.Events {
				if isIsolated(e) != isolated || !f.Matches(e) {
					continue
				}
				entry, at := EntryOf(e, shard, c.First+uint64(i), domain), len(held)
				for at > 0 && held[at-1].At.After(entry.At) {
					at--
				}
				for held = slices.Insert(held, at, entry); !isolated && entry.At.Sub(held[0].At) > maxTimeSkew; held = held[1:] {
					if !yield(held[0], nil) {
						return
					}
				}
			}
		}
		for _, entry := range held {
			if !yield(entry, nil) {
				return
			}
		}
	}
}

// EntryOf returns a shard's event with a number as it is exported.
func EntryOf(e *model.AuditEvent, shard int, number uint64, domain string) Entry {
	entry := Entry{
		ID: fmt.Sprintf("%d-%d", shard, number), At: time.UnixMilli(e.At).UTC(), Kind: KindName(e.Kind), User: e.User, Operator: e.Operator,
		Others: e.Others, Group: e.Group, Detail: e.Detail, Target: e.Target, Position: PositionOf(e.Position), Leg: LegOf(e.Leg),
		IsolatedOn: e.IsolatedOn, Agencies: e.Parties,
	}
	if e.Session != 0 {
		entry.Session = model.SessionIdentity(e.Session, domain)
	}
	return entry
}

// WriteJSON writes {"events": [...]}, an event a line. After an error the document is left open, so that no reader takes it for whole.
func WriteJSON(w io.Writer, entries iter.Seq2[Entry, error]) error {
	if _, err := io.WriteString(w, `{"events":[`); err != nil {
		return err
	}
	separator := "\n"
	for entry, err := range entries {
		if err != nil {
			return err
		}
		line, _ := json.Marshal(entry) // An Entry has nothing that JSON cannot hold.
		if _, err := w.Write(append([]byte(separator), line...)); err != nil {
			return err
		}
		separator = ",\n"
	}
	_, err := io.WriteString(w, "\n]}\n")
	return err
}

// TimeFormat has a fixed width.
const TimeFormat = "2006-01-02T15:04:05.000Z07:00"

// WriteCSV writes a header, and a row for each event.
func WriteCSV(w io.Writer, entries iter.Seq2[Entry, error]) error {
	out := csv.NewWriter(w)
	defer out.Flush()
	if err := out.Write(strings.Fields("id at kind user operator others group session detail target leg latitude longitude")); err != nil {
		return err
	}
	for e, err := range entries {
		if err != nil {
			return err
		}
		row := TextCells(e.ID, e.At.Format(TimeFormat), e.Kind, e.User, e.Operator, strings.Join(e.Others, " "), e.Group, e.Session, e.Detail,
			e.Target, e.Leg.String())
		latitude, longitude, _ := strings.Cut(e.Position.String(), ",")
		if err := out.Write(append(row, latitude, longitude)); err != nil {
			return err
		}
	}
	out.Flush()
	return out.Error()
}

// TextCells puts an apostrophe before each cell that a spreadsheet would take for a formula.
func TextCells(cells ...string) []string {
	for i, cell := range cells {
		if cell != "" && strings.ContainsRune("=+-@\t\r", rune(cell[0])) {
			cells[i] = "'" + cell
		}
	}
	return cells
}
