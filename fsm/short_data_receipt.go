package fsm

import (
	"holdfast/internal/codec/body"
	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
)

// Receipts, which TS 24.282 12.2 calls disposition notifications. The edge sends each to the shard that has its message.

// redeliveryDelay is TDP1 (TS 24.282 annex F.2.1).
const redeliveryDelay = model.Minute

var unknownMessage = refusal{status: 403, warning: "216 unable to correlate the disposition notification"}

func isReceipt(req *model.Message) bool {
	return sds.IsNotification(body.Other(req.Body, sds.SignallingType).GetContent())
}

// receipt needs no right. Its sender must be one whom the message could be for, and the message must have asked for receipts.
func (c *Calls) receipt(req *model.Message) verdict {
	n, err := sds.ParseNotification(body.Other(req.Body, sds.SignallingType).Content)
	if err != nil {
		return refused(malformed(err))
	}
	listed := req.Body.Recipients.GetUris()
	if len(listed) != 1 {
		return refused(undeterminedCalledUser)
	}
	m := c.messageNamed(listed[0], n.Message.String())
	switch {
	case m == nil, m.Kind != model.StoredMessage_SHORT_DATA, !m.mayBeFor(req.User):
		return refused(unknownMessage)
	case !m.WantsDeliveryReceipt && !m.WantsReadReceipt:
		return refused(unknownMessage.because("the message asked for no receipt"))
	case n.Disposition == sds.Undelivered:
		m.deliverAgain(req.User)
		return verdict{refusal: refusal{status: 200}}
	}
	m.passReceipt(req.User, n.Disposition)
	return verdict{refusal: refusal{status: 202}}
}

func (m *storedMessage) mayBeFor(user string) bool {
	if m.Group == "" {
		return user == m.User
	}
	return user != m.Sender && m.calls.mayHaveMessagesOf(m.Group, user)
}

// passReceipt writes the notification anew, so that the sender which it names is the one who has authenticated.
func (m *storedMessage) passReceipt(from string, disposition sds.Disposition) {
	c := m.calls
	name := m.Sender + " " + m.Name + " " + disposition.String()
	if c.messageNamed(from, name) != nil { // The same one waits already, so no recipient can fill the shard with its repetitions.
		return
	}
	original, _ := sds.ParseSignalling(m.Body.Others[0].Content) // It was read when it was accepted.
	n := sds.Notification{Header: original.Header, Disposition: disposition, Sender: from}
	n.Time = c.now / model.Second
	c.audit(&model.AuditEvent{
		Kind: model.AuditEvent_MESSAGE_RECEIPT, User: from, Group: m.Group, Others: []string{m.Sender},
		Detail: m.Name + ": " + disposition.String(),
	})
	c.storeMessage(&model.StoredMessage{
		Kind: model.StoredMessage_RECEIPT, Sender: from, User: m.Sender, Group: m.Group, Name: name,
		ExpiresAt: c.now + c.env.System().MessageLifetimeOrDefault(),
		Body: &model.Body{
			DataInfo: &model.Info{CallingUser: from, CallingGroup: m.Group},
			Others:   []*model.Part{{ContentType: sds.SignallingType, Content: n.Bytes()}},
		},
	}, []string{m.Sender})
}

// deliverAgain holds the message back for TDP1 (TS 24.282 12.2.2.1). The radio's word may overtake its 200, which then counts no more.
func (m *storedMessage) deliverAgain(user string) {
	c := m.calls
	if earlier := m.deliveries[user]; earlier != nil {
		earlier.abandonAttempts()
		earlier.remove()
	}
	m.loadDelivery(&model.MessageDelivery{Message: m.Id, User: user, Undelivered: true, RetryAt: c.now + redeliveryDelay}).store()
}
