// Package journal turns a shard's records into keys and bytes, and back.
//
// The state machines change records in place and name them here. They are encoded
// when a batch is cut, so a record that changed ten times is written once.
package journal

import (
	"encoding/binary"
	"fmt"
	"iter"

	"holdfast/internal/model"
)

// Record is one of the types in Records.
type Record interface {
	MarshalVT() ([]byte, error)
	UnmarshalVT([]byte) error
}

// Records is all that a shard stores.
type Records struct {
	Dialogs               []*model.Dialog
	Transactions          []*model.Transaction
	Sessions              []*model.Session
	Participants          []*model.Participant
	Groups                []*model.GroupState
	Members               []*model.Member
	Subscriptions         []*model.Subscription
	Floors                []*model.Floor
	Anchors               []*model.Anchor
	Emergencies           []*model.PrivateEmergency
	Bridges               []*model.Bridge
	Forwardings           []*model.Forwarding
	Chunks                []*model.AuditChunk
	Imports               []*model.AuditImport
	PartnerAffiliations   []*model.PartnerAffiliations
	PendingAffiliations   []*model.PendingAffiliation
	PendingRegroupings    []*model.PendingRegrouping
	MergeMarks            []*model.MergeMark
	FormerCallEmergencies []*model.FormerCallEmergency
	Messages              []*model.StoredMessage
	Deliveries            []*model.MessageDelivery
}

// A stored key is a letter for the kind of record, then an ID or a name.
type key struct {
	kind       byte
	id         uint64
	name, user string
}

func keyOf(record Record) key {
	switch r := record.(type) {
	case *model.Dialog:
		return key{kind: 'd', id: r.Id}
	case *model.Transaction:
		return key{kind: 't', id: r.Id}
	case *model.Session:
		return key{kind: 's', id: r.Id}
	case *model.Participant:
		return key{kind: 'p', id: r.Id}
	case *model.GroupState:
		return key{kind: 'g', name: r.Id}
	case *model.Member:
		return key{kind: 'm', name: r.Group, user: r.User}
	case *model.Subscription:
		return key{kind: 'w', id: r.Id}
	case *model.Floor:
		return key{kind: 'f', id: r.Session}
	case *model.PrivateEmergency:
		return key{kind: 'e', name: r.User}
	case *model.Bridge:
		return key{kind: 'b', id: r.Id}
	case *model.Forwarding:
		return key{kind: 'r', id: r.Leg}
	case *model.PartnerAffiliations:
		return key{kind: 'y', name: r.User}
	case *model.PendingAffiliation:
		return key{kind: 'n', name: r.Group, user: r.User}
	case *model.PendingRegrouping:
		return key{kind: 'R', id: r.Leg}
	case *model.AuditChunk:
		return key{kind: 'u', id: r.First}
	case *model.AuditImport:
		return key{kind: 'i'}
	case *model.MergeMark:
		return key{kind: 'j', name: r.Host}
	case *model.FormerCallEmergency:
		return key{kind: 'o', id: r.Session}
	case *model.StoredMessage:
		return key{kind: 'x', id: r.Id}
	case *model.MessageDelivery:
		return key{kind: 'z', name: model.FormatID(r.Message), user: r.User}
	case *model.Anchor:
		return key{kind: 'a', id: r.Leg}
	}
	panic(fmt.Sprintf("journal: %T is no record", record))
}

func (k key) String() string {
	if k.name != "" {
		return string(k.kind) + k.name + " " + k.user
	}
	return string(binary.BigEndian.AppendUint64([]byte{k.kind}, k.id))
}

// Load decodes stored records. It passes over kinds that it does not know: the cluster's version keeps out any that matter.
func Load(stored iter.Seq2[string, []byte]) (*Records, error) {
	var r Records
	for name, value := range stored {
		var record Record
		switch name[0] {
		case 'd':
			record = grow(&r.Dialogs)
		case 't':
			record = grow(&r.Transactions)
		case 's':
			record = grow(&r.Sessions)
		case 'p':
			record = grow(&r.Participants)
		case 'g':
			record = grow(&r.Groups)
		case 'm':
			record = grow(&r.Members)
		case 'w':
			record = grow(&r.Subscriptions)
		case 'f':
			record = grow(&r.Floors)
		case 'e':
			record = grow(&r.Emergencies)
		case 'b':
			record = grow(&r.Bridges)
		case 'r':
			record = grow(&r.Forwardings)
		case 'y':
			record = grow(&r.PartnerAffiliations)
		case 'n':
			record = grow(&r.PendingAffiliations)
		case 'R':
			record = grow(&r.PendingRegroupings)
		case 'u':
			record = grow(&r.Chunks)
		case 'i':
			record = grow(&r.Imports)
		case 'j':
			record = grow(&r.MergeMarks)
		case 'o':
			record = grow(&r.FormerCallEmergencies)
		case 'x':
			record = grow(&r.Messages)
		case 'z':
			record = grow(&r.Deliveries)
		case 'a':
			record = grow(&r.Anchors)
		default:
			continue
		}
		if err := record.UnmarshalVT(value); err != nil {
			return nil, fmt.Errorf("record %q: %w", name, err)
		}
	}
	return &r, nil
}

func grow[T any](list *[]*T) *T {
	record := new(T)
	*list = append(*list, record)
	return record
}

// Journal lists the records that changed since the last Drain. The zero value is empty.
type Journal struct {
	changes []change    // In the order in which each record first changed.
	places  map[key]int // In changes.
	events  []*model.AuditEvent
	version int
	sealer  Sealer
}

type change struct {
	key    key
	record Record // nil for a deleted one.
}

// Note adds to the audit trail.
func (j *Journal) Note(e *model.AuditEvent) { j.events = append(j.events, e) }

// DrainEvents returns what was noted, and forgets it.
func (j *Journal) DrainEvents() (events []*model.AuditEvent) {
	events, j.events = j.events, nil
	return events
}

// Put notes that the record is new or changed.
func (j *Journal) Put(record Record) { j.note(keyOf(record), record) }

// Delete notes that the record is gone.
func (j *Journal) Delete(record Record) { j.note(keyOf(record), nil) }

// Len returns the number of changed records. Any events make one more.
func (j *Journal) Len() int { return len(j.changes) + min(len(j.events), 1) }

// Drain encodes the changes and forgets them. A nil value is a deletion.
func (j *Journal) Drain(each func(key string, value []byte)) {
	for _, c := range j.changes {
		var value []byte
		if record := j.storedForm(c.record); record != nil {
			value = j.encode(record)
		}
		each(c.key.String(), value)
	}
	clear(j.changes)
	j.changes = j.changes[:0]
	clear(j.places)
}

func (j *Journal) note(k key, record Record) {
	if place, noted := j.places[k]; noted {
		j.changes[place].record = record
		return
	}
	if j.places == nil {
		j.places = map[key]int{}
	}
	j.places[k] = len(j.changes)
	j.changes = append(j.changes, change{k, record})
}
