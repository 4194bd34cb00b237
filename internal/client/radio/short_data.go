package radio

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/google/uuid"

	"holdfast/internal/codec/body"
	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
)

// Texts and statuses, and their receipts (TS 24.282 9.2.2, 12.2).

// rememberedMessages is how many messages a radio knows again, if the server sends one twice.
const rememberedMessages = 256

// ShortData is a text or a status, to send or as it was received.
type ShortData struct {
	// From is the sender of one that was received, and At is when it came.
	From string
	At   time.Time
	// To is the user that one is sent to, unless it has a Group.
	To, Group string
	Text      string
	// Status, if it is not nil, is an ID that the group defines. It is sent in place of Text.
	Status *uint16
	// WantsDelivery and WantsRead ask each recipient for those receipts. A radio sends the first by itself.
	WantsDelivery, WantsRead bool
	// ID is what its receipts name. A plain phone knows none.
	ID string
	// Message is the request in which it came.
	Message Message

	header sds.Header
}

// Receipt says what has become of a message that this user has sent.
type Receipt struct {
	From, Group, ID string
	Disposition     sds.Disposition
}

// SendShortData returns the message's ID once the server has accepted it. A plain phone can only send text.
func (r *Radio) SendShortData(ctx context.Context, m ShortData) (id string, _ error) {
	if r.cfg.Plain {
		return "", r.sendPlainText(ctx, m)
	}
	payload := sds.TextPayload(m.Text)
	if m.Status != nil {
		payload = sds.StatusPayload(*m.Status)
	}
	header := sds.Header{Time: time.Now().Unix(), Conversation: sds.UUID(uuid.New()), Message: sds.UUID(uuid.New())}
	signalling := sds.Signalling{Header: header, WantsDelivery: m.WantsDelivery, WantsRead: m.WantsRead}
	b := sds.Body(cmp.Or(m.Group, m.To), m.Group != "", signalling, payload)
	err := r.SendData(ctx, b)
	if refusal, ok := errors.AsType[*Refusal](err); ok && refusal.Status == 300 { // To is a functional alias.
		b.Recipients.Uris[0] = refusal.Body.GetDataInfo().GetRequestUri()
		err = r.SendData(ctx, b)
	}
	return header.Message.String(), err
}

// SendData sends a MESSAGE of the short data service with any body, whether that makes sense or not.
func (r *Radio) SendData(ctx context.Context, b *model.Body) error {
	if b.DataInfo != nil {
		b.DataInfo.ClientId = r.instance
	}
	_, err := r.newDialog(r.service).do(ctx, request{method: sip.MESSAGE, body: encode(b), headers: headers(
		"Accept-Contact", "*;+g.3gpp.mcdata.sds;require;explicit", "Accept-Contact", "*;"+sds.ICSITag+";require;explicit",
		"P-Preferred-Service", sds.ICSI,
	)})
	return err
}

func (r *Radio) sendPlainText(ctx context.Context, m ShortData) error {
	to, err := parseURI(cmp.Or(m.Group, m.To))
	if err != nil {
		return err
	}
	text := &model.Part{ContentType: "text/plain;charset=UTF-8", Content: []byte(m.Text)}
	_, err = r.newDialog(to).do(ctx, request{method: sip.MESSAGE, body: text})
	return err
}

// MarkRead tells a message's sender that the user has read it, if the sender has asked for that.
func (r *Radio) MarkRead(ctx context.Context, m ShortData) error {
	if !m.WantsRead {
		return nil
	}
	return r.SendReceipt(ctx, m, sds.Read)
}

// SendReceipt tells what has become of a message that was received.
func (r *Radio) SendReceipt(ctx context.Context, m ShortData, disposition sds.Disposition) error {
	n := sds.Notification{Header: m.header, Disposition: disposition}
	n.Time = time.Now().Unix()
	return r.SendData(ctx, &model.Body{
		DataInfo:   &model.Info{CallingGroup: m.Group},
		Recipients: &model.ResourceList{Uris: []string{m.From}},
		Others:     []*model.Part{{ContentType: sds.SignallingType, Content: n.Bytes()}},
	})
}

func isShortData(msg Message) bool {
	return msg.Method == "MESSAGE" && (msg.Body.DataInfo != nil || body.Other(msg.Body, "text/plain") != nil)
}

// onShortData returns the status of the answer. The server sends the next message only after that, so the feeds keep their order.
func (r *Radio) onShortData(msg Message) (status int) {
	info, payload := msg.Body.DataInfo, body.Other(msg.Body, sds.PayloadType)
	var err error
	switch {
	case info == nil:
		text := string(body.Other(msg.Body, "text/plain").Content)
		r.ShortData.add(ShortData{From: msg.raw.From().Address.String(), At: msg.At, To: r.cfg.User, Text: text, Message: msg})
	case r.cfg.Plain:
		return sip.StatusUnsupportedMediaType
	case payload == nil:
		err = r.onReceipts(msg)
	default:
		err = r.onData(msg, payload.Content)
	}
	if err != nil {
		return sip.StatusBadRequest
	}
	return sip.StatusOK
}

func (r *Radio) onData(msg Message, data []byte) error {
	signalling, err := sds.ParseSignalling(body.Other(msg.Body, sds.SignallingType).GetContent())
	if err != nil {
		return err
	}
	payload, err := sds.ParsePayload(data)
	if err != nil {
		return err
	}
	info := msg.Body.DataInfo
	m := ShortData{
		From: info.CallingUser, At: msg.At, To: r.cfg.User, Group: info.CallingGroup, Text: payload.Text(), Message: msg,
		ID: signalling.Message.String(), WantsDelivery: signalling.WantsDelivery, WantsRead: signalling.WantsRead, header: signalling.Header,
	}
	if statuses := payload.Statuses(); len(statuses) > 0 {
		m.Status = &statuses[0]
	}
	if !r.isNewMessage(m.From + " " + m.ID) {
		return nil
	}
	r.ShortData.add(m)
	if m.WantsDelivery {
		go func() { _ = r.SendReceipt(r.ctx, m, sds.Delivered) }() // One that fails is the sender's to miss.
	}
	return nil
}

// onReceipts takes each part, since the server may have gathered those of a group.
func (r *Radio) onReceipts(msg Message) error {
	info := msg.Body.DataInfo
	for _, part := range msg.Body.Others {
		n, err := sds.ParseNotification(part.Content)
		if err != nil {
			return err
		}
		receipt := Receipt{From: cmp.Or(n.Sender, info.CallingUser), Group: info.CallingGroup, ID: n.Message.String(), Disposition: n.Disposition}
		if r.isNewMessage(receipt.From + " " + receipt.ID + " " + n.Disposition.String()) {
			r.Receipts.add(receipt)
		}
	}
	return nil
}

// isNewMessage reports whether a key comes for the first time. The server sends again what it has had no answer to.
func (r *Radio) isNewMessage(key string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.Contains(r.seenMessages, key) {
		return false
	}
	forgotten := max(0, len(r.seenMessages)+1-rememberedMessages)
	r.seenMessages = append(r.seenMessages[forgotten:], key)
	return true
}
