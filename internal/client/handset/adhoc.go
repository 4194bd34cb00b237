package handset

import (
	"context"
	"errors"
	"strings"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

var adHocCommands = []command{
	{"call-list", "USER...", "make an ad hoc call to these users or aliases", (*handset).callList},
	{"call-area", "CRITERIA", "make an ad hoc call by criteria, such as within:5000", callArea()},
	{"area-emergency", "CRITERIA", "make it as an emergency call", callArea(radio.Emergency())},
	{"area-alert", "CRITERIA", "raise an ad hoc alert; a text may follow the criteria", (*handset).alertArea},
	{"call-alerted", "", "start or join the call of the last ad hoc alert", (*handset).callAlerted},
	{"cancel-area-alert", "", "cancel that alert", (*handset).cancelAreaAlert},
	{"add", "USER...", "bring users into the ad hoc call", changeParticipants(radio.Adding)},
	{"remove", "USER...", "take users out of it", changeParticipants(radio.Removing)},
	{"criteria", "CRITERIA", "give it other criteria", (*handset).changeCriteria},
}

var errNoAdHocAlert = errors.New("this radio has neither raised nor heard of an ad hoc alert")

func (h *handset) dialAdHoc(ctx context.Context, options ...radio.Option) error {
	return h.dialID(ctx, "", func(ctx context.Context, _ string) (*radio.Call, error) {
		return h.radio.CallAdHoc(ctx, append(options, h.here())...)
	})
}

func (h *handset) callList(ctx context.Context, argument string) error {
	ids, err := h.identities(argument)
	if err != nil {
		return err
	}
	return h.dialAdHoc(ctx, radio.Listing(ids...))
}

func callArea(options ...radio.Option) func(*handset, context.Context, string) error {
	return func(h *handset, ctx context.Context, criteria string) error {
		return h.dialAdHoc(ctx, append([]radio.Option{radio.Criteria(criteria)}, options...)...)
	}
}

func (h *handset) alertArea(ctx context.Context, argument string) error {
	criteria, text, _ := strings.Cut(argument, " ")
	group, err := h.radio.AlertAdHoc(ctx, criteria, radio.Saying(strings.TrimSpace(text)), h.here())
	if group != "" {
		h.adHocAlert.Store(&group)
	}
	return err
}

// noteAdHoc keeps the group of an alert, and shows what its sender has added.
func (h *handset) noteAdHoc(info *model.Info) {
	if !model.IsAdHocGroup(info.CallingGroup) {
		return
	}
	if info.Alert == model.True {
		h.adHocAlert.Store(&info.CallingGroup)
	}
	if info.AdditionalInformation != "" && info.Alert != model.False && info.Emergency != model.False {
		h.printf("it says: %q", info.AdditionalInformation)
	}
}

func (h *handset) callAlerted(ctx context.Context, _ string) error {
	group := h.adHocAlert.Load()
	if group == nil {
		return errNoAdHocAlert
	}
	return h.dialID(ctx, *group, func(ctx context.Context, group string) (*radio.Call, error) { return h.radio.CallAlerted(ctx, group) })
}

func (h *handset) cancelAreaAlert(ctx context.Context, _ string) error {
	group := h.adHocAlert.Load()
	if group == nil {
		return errNoAdHocAlert
	}
	return h.radio.SendMessage(ctx, *group, radio.CancelAlert())
}

func changeParticipants(change func(...string) radio.Option) func(*handset, context.Context, string) error {
	return func(h *handset, ctx context.Context, argument string) error {
		ids, err := h.identities(argument)
		if err != nil {
			return err
		}
		return h.changeAdHocCall(ctx, change(ids...))
	}
}

func (h *handset) changeCriteria(ctx context.Context, criteria string) error {
	return h.changeAdHocCall(ctx, radio.Criteria(criteria))
}

func (h *handset) changeAdHocCall(ctx context.Context, change radio.Option) error {
	call, err := h.current()
	if err != nil || !model.IsAdHocGroup(call.GroupID()) {
		return errors.New("there is no ad hoc call")
	}
	_, err = call.Modify(ctx, change)
	return err
}
