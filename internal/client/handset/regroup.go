package handset

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

// isRegrouped is the warning that refuses a call to a group which is in a regroup (TS 24.379 4.4.2).
const isRegrouped = 148

var regroupCommands = []command{
	{"patch", "ID GROUP...", "patch groups together, under a new ID", regroupCommand((*radio.Radio).RegroupGroups)},
	{"regroup", "ID USER...", "make a temporary group of users", regroupCommand((*radio.Radio).RegroupUsers)},
	{"unpatch", "ID", "undo either", (*handset).unpatch},
}

type regroupMethod func(r *radio.Radio, ctx context.Context, id, preconfigured string, listed ...string) error

func regroupCommand(send regroupMethod) func(*handset, context.Context, string) error {
	return func(h *handset, ctx context.Context, argument string) error {
		ids, err := h.identities(argument)
		if err == nil {
			err = send(h.radio, ctx, ids[0], "", ids[1:]...)
		}
		if err == nil {
			h.printf("made the regroup %s", ids[0])
		}
		return err
	}
}

func (h *handset) unpatch(ctx context.Context, name string) error {
	id, err := h.identity(name)
	if err == nil {
		err = h.radio.RemoveRegroup(ctx, id)
	}
	if err == nil {
		h.printf("removed the regroup %s", id)
	}
	return err
}

// callGroup calls a group, or its regroup. A refusal brings the notice that the radio has lacked.
func (h *handset) callGroup(ctx context.Context, group string) (*radio.Call, error) {
	for {
		h.mu.Lock()
		regroup, nextNotice := h.regroupOf[group], h.nextNotice
		h.mu.Unlock()
		if regroup != "" {
			return h.radio.CallAnyGroup(ctx, regroup, radio.Via(group))
		}
		call, err := h.radio.Join(ctx, group)
		if hasWarning(err, isPrearranged) {
			call, err = h.radio.CallGroup(ctx, group)
		}
		if !hasWarning(err, isRegrouped) {
			return call, err
		}
		select {
		case <-nextNotice:
		case <-ctx.Done():
			return nil, err
		}
	}
}

func hasWarning(err error, code int) bool {
	refusal, ok := errors.AsType[*radio.Refusal](err)
	return ok && slices.Contains(refusal.WarningCodes(), code)
}

// servingGroup returns the selected group, or the regroup that it is in.
func (h *handset) servingGroup() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return cmp.Or(h.regroupOf[h.group], h.group)
}

// selectRegroupOfUsers reports whether the user is in such a regroup with this ID.
func (h *handset) selectRegroupOfUsers(id string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	isOne := slices.Contains(h.regroupsOfUsers, id)
	if isOne {
		h.group = id
	}
	return isOne
}

// noteRegroup takes a notice, which one of the user's own groups has sent.
func (h *handset) noteRegroup(ctx context.Context, group string, notice *model.Regrouping) {
	isMade := notice.Action == model.CreateRegroup
	h.mu.Lock()
	wasKnown := h.regroupOf[group] == notice.Id
	delete(h.regroupOf, group)
	h.regroupsOfUsers = slices.DeleteFunc(h.regroupsOfUsers, func(id string) bool { return id == notice.Id })
	switch {
	case isMade && group != notice.Id:
		h.regroupOf[group] = notice.Id
	case isMade:
		h.regroupsOfUsers = append(h.regroupsOfUsers, notice.Id)
	case h.group == notice.Id:
		h.group = h.ownGroup
	}
	close(h.nextNotice)
	h.nextNotice = make(chan struct{})
	h.mu.Unlock()
	switch {
	case !isMade:
		h.printf("the regroup %s is removed", notice.Id)
		go h.followRegroup(ctx, notice.Id, group)
	case group == notice.Id:
		h.printf("regrouped into %s", notice.Id)
	case !wasKnown:
		h.printf("%s is patched into %s", group, notice.Id)
		go h.followRegroup(ctx, group, group)
	}
}

// followRegroup joins what now serves the selected group, if the user had joined a call that has had to end.
// In an emergency the server invites the radio instead.
func (h *handset) followRegroup(ctx context.Context, ended, group string) {
	h.dialling.Lock()
	last := h.dialled
	h.dialling.Unlock()
	if last.call == nil || last.call.GroupID() != ended || group != h.selectedGroup() || ended == group && h.servingGroup() == group {
		return
	}
	state, _ := last.call.Await(ctx, func(s radio.State) bool { return s.Phase == radio.Ended }) // It fails with the cause of that end.
	_, noCall := h.current()
	if !errors.Is(last.call.Err(), radio.ErrReleased) || state.Level != model.Normal || noCall == nil {
		return
	}
	if err := h.dialID(ctx, group, h.callGroup); err != nil && ctx.Err() == nil {
		h.printf("cannot follow %s: %v", group, err)
	}
}
