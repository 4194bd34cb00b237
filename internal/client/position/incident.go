package position

import (
	"cmp"
	"context"
	"fmt"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

// The requests by which a dispatcher runs an incident. Each is an ordinary one of its radio.

func (p *position) beginIncident(r request) work {
	switch r.Type {
	case "emergency":
		if r.On {
			return p.raiseEmergency(r.Line)
		}
		return p.cancelEmergency(r.Line)
	case "cut-off":
		return p.onCall(r.Line, func(ctx context.Context, c *radio.Call) error { return c.RevokeFloor(ctx) })
	case "text":
		return p.sendShortData(r)
	case "read":
		return p.markRead(r.To)
	case "call-circle":
		return p.callAdHoc(func() (*radio.Call, error) { return p.radio.CallAdHoc(p.ctx, radio.Criteria(r.Circle.criterion())) })
	case "call-alerted":
		return p.callAdHoc(func() (*radio.Call, error) { return p.radio.CallAlerted(p.ctx, r.To) })
	case "alert-circle":
		return func(ctx context.Context) (any, error) {
			return p.radio.AlertAdHoc(ctx, r.Circle.criterion(), radio.Saying(r.Text))
		}
	case "cancel-alert":
		return func(ctx context.Context) (any, error) {
			return nil, p.radio.SendMessage(ctx, r.To, radio.CancelAlert())
		}
	case "patch":
		return p.onRegroup(r.To, func(ctx context.Context, id string) error { return p.radio.RegroupGroups(ctx, id, "", r.IDs...) })
	case "unpatch":
		return p.onRegroup(r.To, p.radio.RemoveRegroup)
	}
	return failed(fmt.Errorf("%q is no request of a position", r.Type))
}

// raiseEmergency needs neither a call nor a way for voice, since the alarm must get through without them.
func (p *position) raiseEmergency(key string) work {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.line(key)
	if l == nil {
		return failed(errNoSuchLine)
	}
	// The page must never see this emergency as another's, or it would sound the alarm beside a user who is hiding.
	earlier := l.raisedBy
	l.raisedBy = p.radio.User()
	return func(ctx context.Context) (any, error) {
		err := p.sendEmergency(ctx, l)
		p.mu.Lock()
		defer p.mu.Unlock()
		if radio.StatusOf(err) == statusForbidden {
			l.raisedBy = earlier
			p.changed.Raise()
		}
		return nil, err
	}
}

func (p *position) sendEmergency(ctx context.Context, l *line) error {
	for {
		c, isNew, err := p.dial(l.key, l.private, radio.Emergency())
		if err != nil {
			return err
		}
		err = c.Answered(ctx)
		if isNew {
			return err
		}
		if err == nil {
			_, err = c.Modify(ctx, radio.Emergency())
		}
		if c.Err() == nil || ctx.Err() != nil { // Otherwise that call has ended, and the emergency makes a new one.
			return err
		}
	}
}

func (p *position) cancelEmergency(key string) work {
	return p.onCall(key, func(ctx context.Context, c *radio.Call) error {
		_, err := c.Modify(ctx, radio.CancelEmergency())
		return err
	})
}

func (c circle) criterion() string {
	return fmt.Sprintf("circle:%.6f/%.6f/%d", c.Latitude, c.Longitude, c.Metres)
}

// callAdHoc gives the call a line only once it is answered, since the core makes its group's ID.
func (p *position) callAdHoc(connect func() (*radio.Call, error)) work {
	return func(context.Context) (any, error) {
		c, err := connect()
		if err != nil {
			return nil, err
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		l, err := p.ensureLine(c.GroupID(), false)
		if err != nil {
			go p.hangUp(c)
			return nil, err
		}
		p.attach(l, c)
		return l.key, nil
	}
}

func (p *position) onRegroup(name string, do func(ctx context.Context, id string) error) work {
	id, err := p.identity(name)
	if err != nil {
		return failed(err)
	}
	return func(ctx context.Context) (any, error) { return nil, do(ctx, id) }
}

// passNotices tells the page of the distress that its radio hears of by MESSAGE.
func (p *position) passNotices() {
	for {
		message, err := p.radio.Messages.Next(p.ctx)
		if err != nil {
			return
		}
		p.radio.Configurations.Drain() // A position reports no location.
		info := message.Info()
		from, group := p.name(cmp.Or(info.OriginatedBy, info.CallingUser)), p.name(info.CallingGroup)
		for kind, indication := range map[string]model.Indication{
			"emergency": info.Emergency, "imminent-peril": info.ImminentPeril, "alert": info.Alert,
		} {
			if indication != model.Absent && from.ID != p.radio.User() {
				p.send(notice{Type: "notice", Kind: kind, On: indication == model.True, From: from, Group: group})
			}
		}
	}
}
