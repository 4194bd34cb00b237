package fsm

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/codec/sds"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// Each user is sent one stored message of a kind at a time, so messages keep their order, and a radio that is away costs one request.

const (
	// maxGathered is how many receipts share a MESSAGE (TS 24.282 12.2.3), once more than that many wait.
	maxGathered = 10
	// failureRetries is how often a message is sent again to a device that answers 500. It holds up all later ones meanwhile.
	failureRetries = 3
)

type mailboxKey struct {
	user string
	kind model.StoredMessage_Kind
}

// mailbox is the messages of one kind that wait for one user.
type mailbox struct {
	queue   []*delivery
	sending *delivery // The one that has attempts, or nil.
}

// delivery is the leg of each of its attempts.
type delivery struct {
	*model.MessageDelivery
	message *storedMessage
	mailbox *mailbox
}

func (m *storedMessage) loadDelivery(record *model.MessageDelivery) *delivery {
	c, store := m.calls, &m.calls.messages
	key := mailboxKey{record.User, m.Kind}
	if store.mailboxes[key] == nil {
		store.mailboxes[key] = &mailbox{}
	}
	d := &delivery{MessageDelivery: record, message: m, mailbox: store.mailboxes[key]}
	m.deliveries[d.User], d.mailbox.queue = d, append(d.mailbox.queue, d)
	m.countDelivery(1)
	for _, attempt := range d.Attempts {
		c.legs[attempt.Leg], d.mailbox.sending = d, d
	}
	store.due.Add(key)
	return d
}

func (d *delivery) key() mailboxKey { return mailboxKey{d.User, d.message.Kind} }

func (d *delivery) store() { d.message.calls.journal.Put(d.MessageDelivery) }

// expire ends the wait for a retry.
func (d *delivery) expire() { d.message.calls.messages.due.Add(d.key()) }

// remove leaves any attempts to run their course unheeded.
func (d *delivery) remove() {
	c, box := d.message.calls, d.mailbox
	for _, attempt := range d.Attempts {
		delete(c.legs, attempt.Leg)
	}
	if box.sending == d {
		box.sending = nil
	}
	at := slices.Index(box.queue, d)
	box.queue = slices.Delete(box.queue, at, at+1)
	if len(box.queue) == 0 {
		delete(c.messages.mailboxes, d.key())
	} else {
		c.messages.due.Add(d.key())
	}
	delete(d.message.deliveries, d.User)
	d.message.countDelivery(-1)
	c.deadlines.Set(d, 0)
	c.journal.Delete(d.MessageDelivery)
}

func (d *delivery) abandonAttempts() {
	for _, attempt := range d.Attempts {
		d.message.calls.emit(call.Abandon{Leg: attempt.Leg})
	}
}

func (d *delivery) giveUp(cause string) {
	m := d.message
	m.auditUndelivered(cause, d.User)
	m.Missed++
	m.calls.journal.Put(m.StoredMessage)
	d.abandonAttempts()
	d.remove()
	m.settleIfDone()
}

// sendNextMessage sends the first message of a mailbox that is not held back, unless one is on its way.
func (c *Calls) sendNextMessage(key mailboxKey) {
	box := c.messages.mailboxes[key]
	if box == nil || box.sending != nil {
		return
	}
	for _, d := range box.queue {
		if d.RetryAt == 0 || timers.Due(d.RetryAt, c.now) {
			d.begin()
			return
		}
		c.deadlines.Set(d, d.RetryAt)
		if !d.Undelivered {
			return
		}
	}
}

// begin starts a round of attempts. With no device to send to, the message waits until the directory has news of its user.
func (d *delivery) begin() {
	c, m := d.message.calls, d.message
	hasLeftGroup := m.Kind == model.StoredMessage_SHORT_DATA && m.Group != "" && !c.mayHaveMessagesOf(m.Group, d.User)
	if c.enforcing && (c.isBarred(d.User) || hasLeftGroup) {
		d.giveUp("the user may no longer get it")
		return
	}
	d.Gathered, d.WorthRetrying = d.gather(), false
	d.sendToNewDevices()
}

// gather returns the receipts that go with this one: those behind it that are about the same group's message.
func (d *delivery) gather() (ids []uint64) {
	m, queue := d.message, d.mailbox.queue
	if m.Kind != model.StoredMessage_RECEIPT || m.Group == "" || len(queue) <= maxGathered {
		return nil
	}
	for _, other := range queue[1:maxGathered] {
		if subjectOf(other.message) != subjectOf(m) || other.message.Group != m.Group {
			break
		}
		ids = append(ids, other.Message)
	}
	return ids
}

// subjectOf returns the ID of the message that a receipt is about.
func subjectOf(receipt *storedMessage) sds.UUID {
	n, _ := sds.ParseNotification(receipt.Body.Others[0].Content) // We wrote it.
	return n.Message
}

// sendToNewDevices tries each device that has no attempt. Remote control goes to only one, or each would make the call.
func (d *delivery) sendToNewDevices() {
	c := d.message.calls
	devices := c.env.Devices(d.User)
	if d.message.Kind == model.StoredMessage_REMOTE && len(devices) > 0 {
		if len(d.Attempts) == 0 {
			d.attempt(&model.DeliveryAttempt{Contact: c.controlledDevice(d.User, devices)})
		}
		return
	}
	affiliated := c.env.Affiliation(d.User).GetPublication()
	for _, device := range devices {
		isTried := slices.ContainsFunc(d.Attempts, func(a *model.DeliveryAttempt) bool { return a.Contact == device.Contact })
		// Some MCPTT clients register with no feature tag. No plain phone publishes an affiliation.
		hasPublished := affiliated != nil && (len(devices) == 1 || device.Instance != "" && device.Instance == affiliated.ClientId)
		if !isTried {
			d.attempt(&model.DeliveryAttempt{Contact: device.Contact, Plain: device.Plain && !hasPublished && d.message.Text != ""})
		}
	}
}

// controlledDevice returns the contact of the device that has affiliated, or else of the newest that is no plain phone.
func (c *Calls) controlledDevice(user string, devices []*model.Binding) string {
	radio := max(0, slices.IndexFunc(devices, func(b *model.Binding) bool { return !b.Plain }))
	return cmp.Or(c.deviceOf(user, ""), devices[radio].Contact)
}

func (d *delivery) attempt(a *model.DeliveryAttempt) {
	c := d.message.calls
	a.Leg = c.env.NewID(model.SlotOf(d.Message))
	d.Attempts, d.RetryAt, d.Undelivered = append(d.Attempts, a), 0, false
	c.legs[a.Leg], d.mailbox.sending = d, d
	d.store()
	c.emit(call.SendMessage{Leg: a.Leg, User: d.User, Contact: a.Contact, Content: d.content(a.Plain)})
}

// content returns what a device is sent (TS 24.282 9.2.2.4.1). A plain phone's text is from the group, so that its reply goes there.
func (d *delivery) content(plain bool) *model.Content {
	m := d.message
	if plain {
		text := &model.Part{ContentType: "text/plain;charset=UTF-8", Content: []byte(m.Text)}
		return &model.Content{Body: &model.Body{Others: []*model.Part{text}}, Caller: cmp.Or(m.Group, m.Sender), Author: m.Sender}
	}
	b := &model.Body{Info: m.Body.Info.CloneVT(), DataInfo: m.Body.DataInfo.CloneVT(), Others: slices.Clip(m.Body.Others)}
	cmp.Or(b.Info, b.DataInfo).RequestUri = d.User
	for _, other := range d.gathered() {
		b.Others, b.DataInfo.CallingUser = append(b.Others, other.message.Body.Others...), "" // Each part names its own sender.
	}
	return &model.Content{Body: b}
}

func (d *delivery) gathered() (others []*delivery) {
	for _, id := range d.Gathered {
		if m := d.message.calls.messages.byID[id]; m != nil && m.deliveries[d.User] != nil {
			others = append(others, m.deliveries[d.User])
		}
	}
	return others
}

func (*delivery) reconcile(bool) {}

func (d *delivery) step(event call.Event) {
	switch e := event.(type) {
	case call.Answered:
		d.delivered(d.endAttempt(e.Leg))
	case call.Failed:
		d.failed(d.endAttempt(e.Leg), e.Response.Status)
	case call.FlowFailed: // The device may have it already. A radio knows it again by its ID.
		d.endAttempt(e.Leg)
		d.sendToNewDevices()
	}
}

func (d *delivery) endAttempt(leg uint64) *model.DeliveryAttempt {
	c := d.message.calls
	at := slices.IndexFunc(d.Attempts, func(a *model.DeliveryAttempt) bool { return a.Leg == leg })
	ended := d.Attempts[at]
	d.Attempts = slices.Delete(d.Attempts, at, at+1)
	delete(c.legs, leg)
	if len(d.Attempts) == 0 {
		d.mailbox.sending = nil
	}
	d.store()
	return ended
}

func (d *delivery) delivered(by *model.DeliveryAttempt) {
	m := d.message
	for _, done := range append(d.gathered(), d) {
		done.remove()
		done.message.settleIfDone()
	}
	if by.Plain && m.WantsDeliveryReceipt { // A plain phone's 200 is all the receipt that it can give.
		m.passReceipt(d.User, sds.Delivered)
	}
}

func (d *delivery) failed(by *model.DeliveryAttempt, status uint32) {
	c := d.message.calls
	refusesForm := status == 400 || status == 406 || status == 415 || status == 488
	if refusesForm && !by.LastForm && d.message.Text != "" {
		d.attempt(&model.DeliveryAttempt{Contact: by.Contact, Plain: !by.Plain, LastForm: true})
		return
	}
	isFinal := status == 501 || status == 500 && d.Retries >= failureRetries || reachedClient(status) && status != 486
	d.WorthRetrying = d.WorthRetrying || !isFinal
	switch {
	case len(d.Attempts) > 0:
	case d.WorthRetrying:
		d.RetryAt = c.now + retryDelay(d.Retries)
		d.Retries++
		c.deadlines.Set(d, d.RetryAt)
	default:
		d.giveUp(fmt.Sprint("the user's device answered ", status))
	}
}

// retryMessagesTo is for a user who may have come back in reach, or have another device.
func (c *Calls) retryMessagesTo(user string) {
	if len(c.messages.mailboxes) == 0 {
		return
	}
	for kind := range model.StoredMessage_REMOTE + 1 {
		c.retryMailbox(mailboxKey{user, kind})
	}
}

func (c *Calls) retryMailbox(key mailboxKey) {
	box := c.messages.mailboxes[key]
	if box == nil {
		return
	}
	if d := box.sending; d != nil {
		for _, attempt := range d.Attempts { // The dialog then finds out whether its device has moved to another flow.
			c.emit(call.Reconcile{Leg: attempt.Leg})
		}
		d.sendToNewDevices()
		return
	}
	if at := slices.IndexFunc(box.queue, func(d *delivery) bool { return !d.Undelivered }); at >= 0 {
		box.queue[at].RetryAt = 0
	}
	c.messages.due.Add(key)
}

// retryAllMessages is for when a node has come back, and with it the way to some devices.
func (c *Calls) retryAllMessages() {
	inOrder := func(a, b mailboxKey) int { return cmp.Or(cmp.Compare(a.user, b.user), cmp.Compare(a.kind, b.kind)) }
	for _, key := range slices.SortedFunc(maps.Keys(c.messages.mailboxes), inOrder) {
		c.messages.due.Add(key)
	}
}

// waitingUsers returns who does not have the message yet.
func (m *storedMessage) waitingUsers() (users []string) {
	for _, d := range collections.Sorted(m.deliveries) {
		users = append(users, d.User)
	}
	return users
}

// mayHaveMessagesOf reports whether a group's accepted message is still for a user. It outlives a temporary group.
func (c *Calls) mayHaveMessagesOf(group, user string) bool {
	return model.IsAdHocGroup(group) || c.config(group).HasMember(user)
}
