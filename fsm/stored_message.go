package fsm

import (
	"cmp"
	"fmt"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// Short data, its receipts and remote control are all stored in the commit that accepts them, and then delivered.
// This file keeps those messages, stored_message_limits.go bounds them, and stored_message_delivery.go sends them.

const (
	// repeatTime is how long a delivered message is known again, if its sender repeats it as a new request.
	repeatTime = 64 * model.Second
	// usersPerEvent bounds an audit event.
	usersPerEvent = 1000
)

// messageStore is the stored messages of a shard.
type messageStore struct {
	byID     map[uint64]*storedMessage
	byName   map[messageName]*storedMessage
	sequence int64
	// settled is ordered by sequence. Such a message waits for nobody, and is kept only for its receipts or a repetition.
	settled timers.Queue[*storedMessage]
	shares  map[string]*share // By home.

	mailboxes  map[mailboxKey]*mailbox
	deliveries int
	due        timers.Backlog[mailboxKey]
}

type messageName struct{ sender, name string }

type storedMessage struct {
	*model.StoredMessage
	calls      *Calls
	deliveries map[string]*delivery // By user.
}

func (c *Calls) loadMessages(stored *journal.Records) {
	c.messages = messageStore{
		byID: map[uint64]*storedMessage{}, byName: map[messageName]*storedMessage{}, mailboxes: map[mailboxKey]*mailbox{},
		shares: map[string]*share{},
	}
	deliveries := map[uint64][]*model.MessageDelivery{}
	for _, d := range stored.Deliveries {
		deliveries[d.Message] = append(deliveries[d.Message], d)
	}
	bySequence := func(a, b *model.StoredMessage) int { return cmp.Compare(a.Sequence, b.Sequence) }
	for _, record := range slices.SortedFunc(slices.Values(stored.Messages), bySequence) {
		m := c.loadMessage(record)
		for _, d := range deliveries[record.Id] {
			m.loadDelivery(d)
		}
	}
}

func (c *Calls) loadMessage(record *model.StoredMessage) *storedMessage {
	store := &c.messages
	m := &storedMessage{StoredMessage: record, calls: c, deliveries: map[string]*delivery{}}
	store.byID[m.Id], store.sequence = m, m.Sequence
	if m.Name != "" {
		store.byName[messageName{m.Sender, m.Name}] = m
	}
	store.settled.Set(m, m.Sequence)
	c.deadlines.Set(m, m.ExpiresAt)
	return m
}

// storeMessage accepts a message for some users. A new one gets its ID here.
func (c *Calls) storeMessage(record *model.StoredMessage, users []string) {
	c.makeRoom(len(users))
	if record.Id == 0 {
		record.Id, record.Recipients = c.env.NewID(c.env.Slot(homeOf(record))), uint32(len(users))
	}
	record.Sequence = c.messages.sequence + 1
	c.journal.Put(record)
	m := c.loadMessage(record)
	for _, user := range users {
		if c.isMailboxFull(user) && m.Kind == model.StoredMessage_SHORT_DATA {
			c.messages.mailboxes[mailboxKey{user, m.Kind}].queue[0].giveUp("too many later messages wait for the user")
		}
		m.loadDelivery(&model.MessageDelivery{Message: m.Id, User: user}).store()
	}
}

// homeOf returns the ID by which the edge has chosen the message's shard. The legs of its deliveries must have that
// slot too, or their answers would go to another shard.
func homeOf(m *model.StoredMessage) string {
	switch m.Kind {
	case model.StoredMessage_SHORT_DATA:
		return cmp.Or(m.Group, m.Sender)
	case model.StoredMessage_RECEIPT:
		return cmp.Or(m.Group, m.User)
	}
	return m.Sender
}

// messageNamed returns the message that a sender has given a name, or nil.
func (c *Calls) messageNamed(sender, name string) *storedMessage {
	return c.messages.byName[messageName{sender, name}]
}

func (m *storedMessage) expire() { m.abandon("its time ran out") }

// abandon forgets the message, and records who never got it.
func (m *storedMessage) abandon(cause string) {
	for some := range slices.Chunk(m.waitingUsers(), usersPerEvent) {
		m.auditUndelivered(cause, some...)
	}
	m.forget()
}

func (m *storedMessage) forget() {
	c, store := m.calls, &m.calls.messages
	for _, d := range collections.Sorted(m.deliveries) {
		d.abandonAttempts()
		d.remove()
	}
	delete(store.byID, m.Id)
	if c.messageNamed(m.Sender, m.Name) == m {
		delete(store.byName, messageName{m.Sender, m.Name})
	}
	store.settled.Set(m, 0)
	c.deadlines.Set(m, 0)
	c.journal.Delete(m.StoredMessage)
}

// settleIfDone follows the end of each delivery.
func (m *storedMessage) settleIfDone() {
	c := m.calls
	if len(m.deliveries) > 0 {
		return
	}
	if m.Kind == model.StoredMessage_SHORT_DATA && m.Missed == 0 {
		m.audit(model.AuditEvent_MESSAGE_DELIVERED, m.Name, m.addressees()...)
	}
	if m.Name == "" || m.Kind == model.StoredMessage_RECEIPT {
		m.forget()
		return
	}
	if !m.WantsDeliveryReceipt && !m.WantsReadReceipt {
		m.ExpiresAt = min(m.ExpiresAt, c.now+repeatTime)
		c.deadlines.Set(m, m.ExpiresAt)
		c.journal.Put(m.StoredMessage)
	}
}

// addressees returns the one user whom the message names, or none.
func (m *storedMessage) addressees() []string {
	if m.User == "" {
		return nil
	}
	return []string{m.User}
}

func (m *storedMessage) audit(kind model.AuditEvent_Kind, detail string, others ...string) {
	m.calls.audit(&model.AuditEvent{Kind: kind, User: m.Sender, Group: m.Group, Others: others, Detail: detail})
}

// auditUndelivered passes over receipts, since the trail has what each of those says.
func (m *storedMessage) auditUndelivered(cause string, users ...string) {
	switch info := m.Body.Info; m.Kind {
	case model.StoredMessage_SHORT_DATA:
		m.audit(model.AuditEvent_MESSAGE_UNDELIVERED, m.Name+": "+cause, users...)
	case model.StoredMessage_REMOTE:
		m.audit(model.AuditEvent_MESSAGE_UNDELIVERED, cmp.Or(info.RequestType, info.ResponseType)+": "+cause, users...)
	}
}

// WaitingDeliveries counts the recipients who do not have a stored message yet, once for each message.
func (c *Calls) WaitingDeliveries() int { return c.messages.deliveries }

// verdict is the answer to a MESSAGE whose procedure an operator can start too.
type verdict struct {
	refusal    // Its status is 200 or 202 if the message was accepted.
	recipients uint32
	redirectTo string // The user who stands for the functional alias that was addressed.
}

func refused(r refusal) verdict { return verdict{refusal: r} }

// isStoredMessage reports whether a first request is short data or remote control. Distress is never taken for either.
func isStoredMessage(req *model.Message) bool {
	procedure, _ := req.Body.GetInfo().Remote()
	isOurs := req.Method == "MESSAGE" && !req.Terminating && req.Flow.GetPartner() == ""
	return isOurs && (req.ShortData || procedure != "") && !req.Body.GetInfo().HasIndications()
}

// judgeMessage gives such a request to its procedure. name is that of an operator's submission, or "".
func (c *Calls) judgeMessage(req *model.Message, name string) verdict {
	switch g := c.groups[req.Group]; {
	case c.isolation != nil && c.env.System().IsolatedOperation != model.IsolatedOperation_ISOLATED_ALL &&
		(g == nil || g.Condition.Level == model.Normal && g.alerts == 0):
		return refused(onlyEmergencies)
	case req.ShortData:
		return c.shortData(req)
	}
	return c.remoteControl(req, name)
}

func (c *Calls) answerMessage(leg uint64, v verdict) {
	switch {
	case v.redirectTo != "":
		c.emit(call.Refuse{Leg: leg, Status: 300, Content: &model.Content{Body: &model.Body{DataInfo: &model.Info{RequestUri: v.redirectTo}}}})
	case v.status < 300:
		c.emit(call.Accept{Leg: leg, Deferred: v.status == 202})
	default:
		c.refuse(leg, v.refusal)
	}
}

// Submit takes short data or remote control that an operator sends in a user's name. To submit the same again does nothing more.
func (c *Calls) Submit(s *model.Submission, now int64) ([]call.Effect, *model.Submitted) {
	c.now, c.operator = now, s.Operator
	defer func() { c.operator = "" }()
	req := s.Request
	v := refused(notAuthorised.because("the sender is disabled"))
	if !c.isBarred(req.User) {
		v = c.judgeMessage(req, s.Name)
	}
	cause := cmp.Or(v.cause, v.warning)
	if v.status >= 400 {
		c.audit(&model.AuditEvent{Kind: model.AuditEvent_REFUSED, User: req.User, Target: req.Target(), Detail: v.describe()})
	}
	return c.drain(), &model.Submitted{Status: v.status, Cause: cause, Recipients: v.recipients}
}

// describe says what the audit trail has of a refusal.
func (r refusal) describe() string { return fmt.Sprint(r.status, " ", cmp.Or(r.cause, r.warning)) }
