package position

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

// Texts and statuses.

// maxUnread bounds the messages whose senders wait for a receipt. Past it, the oldest gets none.
const maxUnread = 500

func (p *position) sendShortData(r request) work {
	return func(ctx context.Context) (any, error) {
		to, err := p.identity(r.To)
		if err != nil {
			return nil, err
		}
		m := radio.ShortData{To: to, Text: r.Text, Status: r.Status, WantsDelivery: true, WantsRead: true}
		if p.view().Group(to) != nil || model.IsAdHocGroup(to) {
			m.To, m.Group = "", to
		}
		id, err := p.radio.SendShortData(ctx, m)
		return map[string]string{"id": id, "to": to}, err
	}
}

func (p *position) passShortData() {
	for {
		m, err := p.radio.ShortData.Next(p.ctx)
		if err != nil {
			return
		}
		if m.WantsRead {
			p.mu.Lock()
			p.unread = append(p.unread[max(0, len(p.unread)+1-maxUnread):], m)
			p.mu.Unlock()
		}
		t := text{Type: "text", ID: m.ID, From: p.name(m.From), Group: p.name(m.Group), Text: m.Text, Status: m.Status != nil}
		if t.Status {
			t.Text = p.statusLabel(m)
		}
		p.send(t)
	}
}

func (p *position) statusLabel(m radio.ShortData) string {
	return cmp.Or(p.gateway.cfg.Directory.Group(m.Group).StatusLabelFrom(m.From, *m.Status), fmt.Sprint("Status ", *m.Status))
}

func (p *position) markRead(id string) work {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.unread, func(m radio.ShortData) bool { return m.ID == id })
	if i < 0 {
		return failed(nil) // Its sender has asked for no receipt.
	}
	m := p.unread[i]
	p.unread = slices.Delete(p.unread, i, i+1)
	return func(ctx context.Context) (any, error) { return nil, p.radio.MarkRead(ctx, m) }
}

func (p *position) passReceipts() {
	for {
		r, err := p.radio.Receipts.Next(p.ctx)
		if err != nil {
			return
		}
		p.send(receipt{Type: "receipt", ID: r.ID, From: p.name(r.From), Disposition: r.Disposition.String()})
	}
}

// answerRemoteRequests shows a request to call back, and turns down any other, since nobody else may steer a dispatcher's radio.
func (p *position) answerRemoteRequests() {
	for {
		asked, err := p.radio.RemoteRequests.Next(p.ctx)
		if err != nil {
			return
		}
		isCallBack := asked.Procedure == model.CallBackRequest
		if isCallBack {
			p.send(text{Type: "text", From: p.name(asked.User), Text: "Please call me back (" + asked.Urgency + " urgency)", Status: true})
		}
		ctx, cancel := context.WithTimeout(p.ctx, requestTimeout)
		_ = p.radio.AnswerRemote(ctx, asked, isCallBack) // Its sender only misses an answer.
		cancel()
	}
}
