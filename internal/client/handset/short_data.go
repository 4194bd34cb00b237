package handset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
)

var errNoGroup = errors.New("join or follow a group first")

var shortDataCommands = []command{
	{"text", "USER TEXT", "send a user a text, and ask for its receipts", (*handset).textUser},
	{"text-group", "TEXT", "send the group a text", (*handset).textGroup},
	{"status", "ID", "send the group a status that it defines", (*handset).sendStatus},
}

func (h *handset) textUser(ctx context.Context, argument string) error {
	name, text, _ := strings.Cut(argument, " ")
	user, err := h.identity(name)
	if err != nil {
		return err
	}
	if text == "" {
		return errors.New("write the user, and then the text")
	}
	return h.send(ctx, radio.ShortData{To: user, Text: text, WantsDelivery: true, WantsRead: true})
}

func (h *handset) textGroup(ctx context.Context, text string) error {
	group := h.servingGroup()
	if call, err := h.current(); err == nil && model.IsAdHocGroup(call.GroupID()) {
		group = call.GroupID()
	}
	return h.send(ctx, radio.ShortData{Group: group, Text: text})
}

func (h *handset) sendStatus(ctx context.Context, text string) error {
	id, err := strconv.ParseUint(text, 10, 16)
	if err != nil || id > sds.MaxStatus {
		return fmt.Errorf("%q is not a number from 0 to %d", text, sds.MaxStatus)
	}
	return h.send(ctx, radio.ShortData{Group: h.servingGroup(), Status: new(uint16(id))})
}

func (h *handset) send(ctx context.Context, m radio.ShortData) error {
	if m.To == "" && m.Group == "" {
		return errNoGroup
	}
	id, err := h.radio.SendShortData(ctx, m)
	if err == nil {
		h.printf("sent message %s to %s", id, cmp.Or(m.To, m.Group))
	}
	return err
}

// showShortData quotes each text, so that its sender can write neither control codes nor a line of the handset's own.
func (h *handset) showShortData(ctx context.Context) {
	for {
		m, err := h.radio.ShortData.Next(ctx)
		if err != nil {
			return
		}
		from := m.From
		if m.Group != "" {
			from += " in " + m.Group
		}
		if m.Status != nil {
			h.printf("status from %s: %d", from, *m.Status)
		} else {
			h.printf("text from %s: %q", from, m.Text)
		}
		if err := h.radio.MarkRead(ctx, m); err != nil && ctx.Err() == nil {
			h.printf("cannot send the read receipt: %v", err)
		}
	}
}

func (h *handset) showReceipts(ctx context.Context) {
	for {
		r, err := h.radio.Receipts.Next(ctx)
		if err != nil {
			return
		}
		h.printf("message %s to %s: %s", r.ID, r.From, r.Disposition)
	}
}
