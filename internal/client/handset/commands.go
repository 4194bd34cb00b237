package handset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// isPrearranged is the warning that refuses to treat a group as a chat group (TS 24.379 4.4.2).
const isPrearranged = 117

const aloneRetryDelay = 100 * time.Millisecond

var errQuit = errors.New("quit")

type command struct {
	name, argument, help string
	run                  func(h *handset, ctx context.Context, argument string) error
}

var commands = slices.Concat(callCommands, placeCommands, adHocCommands, regroupCommands, shortDataCommands, remoteCommands)

var callCommands = []command{
	{"join", "GROUP", "join a group's call, or start it", (*handset).join},
	{"follow", "GROUP", "stay idle, and be called when the group has a call or an emergency", (*handset).follow},
	{"call", "USER", "make a private call", (*handset).callUser},
	{"talk", "FILE.wav", "take the floor, play the file, and give the floor back", (*handset).talk},
	{"emergency", "", "make the call an emergency, or make an emergency call to the group", (*handset).emergency},
	{"cancel", "", "cancel the emergency", reinviteCommand(radio.CancelEmergency())},
	{"alert", "", "raise an emergency alert in the group", messageCommand(radio.Alert())},
	{"cancel-alert", "", "cancel it", messageCommand(radio.CancelAlert())},
	{"leave", "", "leave the call", (*handset).leave},
	{"wait", "TIME", "do nothing for a time, such as 5s", (*handset).wait},
	{"quit", "", "leave, and deregister", func(*handset, context.Context, string) error { return errQuit }},
}

// Help lists the commands.
func Help() (text string) {
	for _, c := range commands {
		text += fmt.Sprintf("  %-26s%s\n", c.name+" "+c.argument, c.help)
	}
	return strings.TrimRight(text, "\n")
}

func (h *handset) execute(ctx context.Context, line string) error {
	name, argument, _ := strings.Cut(strings.TrimSpace(line), " ")
	argument = strings.TrimSpace(argument)
	switch i := slices.IndexFunc(commands, func(c command) bool { return strings.EqualFold(c.name, name) }); {
	case name == "" || name[0] == '#':
		return nil
	case i < 0:
		for line := range strings.SplitSeq(Help(), "\n") {
			h.Print(line)
		}
		if name == "help" {
			return nil
		}
		return fmt.Errorf("%q is not a command", name)
	case (argument == "") != (commands[i].argument == ""):
		return fmt.Errorf("write: %s %s", name, commands[i].argument)
	default:
		if err := commands[i].run(h, ctx, argument); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	}
}

func (h *handset) identity(text string) (string, error) {
	_, domain := uri.Split(h.radio.User())
	return uri.Within(domain, text)
}

func (h *handset) selectGroup(group string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.group, h.ownGroup = group, group
}

func (h *handset) selectedGroup() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.group
}

func (h *handset) current() (*radio.Call, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.calls = slices.DeleteFunc(h.calls, hasEnded)
	if len(h.calls) == 0 {
		return nil, errors.New("there is no call: join a group first")
	}
	return h.calls[len(h.calls)-1], nil
}

// dial leaves the call that there is, and makes another.
func (h *handset) dial(ctx context.Context, name string, call func(ctx context.Context, id string) (*radio.Call, error)) error {
	id, err := h.identity(name)
	if err != nil {
		return err
	}
	return h.dialID(ctx, id, call)
}

func (h *handset) dialID(ctx context.Context, id string, call func(ctx context.Context, id string) (*radio.Call, error)) error {
	h.dialling.Lock()
	defer h.dialling.Unlock()
	dialling, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	_ = h.leave(dialling, "") // There may be none.
	made, err := call(dialling, id)
	if radio.StatusOf(err) == 488 {
		return fmt.Errorf("%w (this radio offered %s: see --codec and --srtp)", err, h.Radio.Codec.Name)
	} else if err != nil {
		return err
	}
	id = cmp.Or(made.GroupID(), id)
	h.printf("in a call with %s", id)
	h.dialled = dialledCall{call: made, to: id, answered: time.Now()}
	h.setCall(ctx, made)
	return nil
}

func (h *handset) join(ctx context.Context, name string) error {
	return h.dial(ctx, name, func(ctx context.Context, id string) (*radio.Call, error) {
		group, err := h.changeGroup(ctx, id)
		if err != nil {
			return nil, err
		}
		return h.callGroup(ctx, group)
	})
}

// changeGroup affiliates to a group and selects it, and returns the ID by which to call it. A temporary group takes
// no affiliation, so to publish one would only cost the radio its own group.
func (h *handset) changeGroup(ctx context.Context, id string) (string, error) {
	switch {
	case model.IsAdHocGroup(id):
		return id, nil
	case h.selectRegroupOfUsers(id):
		return id, nil
	case id == h.servingGroup():
		id = h.selectedGroup()
	}
	if err := h.radio.Affiliate(ctx, id); err != nil {
		return "", err
	}
	h.selectGroup(id)
	return id, nil
}

// follow affiliates to a group without joining its call, as a radio does that lies idle.
func (h *handset) follow(ctx context.Context, name string) error {
	group, err := h.identity(name)
	if err == nil {
		group, err = h.changeGroup(ctx, group)
	}
	if err != nil {
		return err
	}
	h.printf("following %s", group)
	return nil
}

// emergency makes a new call if there is none, or if the server turns out to have ended it.
func (h *handset) emergency(ctx context.Context, _ string) error {
	call, err := h.current()
	if err == nil {
		_, err = call.Modify(ctx, radio.Emergency(), h.here())
	}
	if hasCall := call != nil && call.Err() == nil; hasCall || err == nil || h.selectedGroup() == "" {
		return err
	}
	return h.dial(ctx, h.selectedGroup(), func(ctx context.Context, group string) (*radio.Call, error) {
		return h.radio.CallAnyGroup(ctx, group, radio.Emergency(), h.here())
	})
}

func (h *handset) callUser(ctx context.Context, name string) error {
	return h.dial(ctx, name, func(ctx context.Context, user string) (*radio.Call, error) { return h.radio.CallUser(ctx, user) })
}

func (h *handset) talk(ctx context.Context, path string) error {
	player, err := h.openPlayer(path)
	if err != nil {
		return err
	}
	defer player.sound.Close()
	call, err := h.current()
	if err != nil {
		return err
	}
	granted := func(s radio.State) bool { return s.Floor == radio.FloorGranted }
	if err := h.requestFloor(ctx, call); err != nil {
		return err
	}
	if call.State().Floor == radio.FloorQueued {
		h.printf("waiting in the queue for the floor")
	}
	if _, err := call.Await(ctx, granted); err != nil {
		return err
	}
	h.printf("talking for %.1f s", player.secondsLeft())
	err = call.Talk(ctx, func() []byte {
		if !granted(call.State()) {
			return nil
		}
		return player.next(call.Format())
	})
	return errors.Join(player.result(err), call.ReleaseFloor(ctx))
}

// requestFloor goes on asking while the caller is alone in an emergency call, which connects before anybody has answered.
func (h *handset) requestFloor(ctx context.Context, call *radio.Call) error {
	began := time.Now()
	for asked := 0; ; asked++ {
		_, err := call.RequestFloor(ctx)
		denial, denied := errors.AsType[*radio.Denial](err)
		if !denied || denial.Cause != floormsg.DenyAlone || call.State().Level == model.Normal || time.Since(began) > dialTimeout {
			return err
		}
		if asked == 0 {
			h.printf("waiting for somebody to answer")
		}
		if err := wake.Sleep(ctx, aloneRetryDelay); err != nil {
			return err
		}
	}
}

func reinviteCommand(option radio.Option) func(*handset, context.Context, string) error {
	return func(h *handset, ctx context.Context, _ string) error {
		call, err := h.current()
		if err == nil {
			_, err = call.Modify(ctx, option)
		}
		return err
	}
}

func messageCommand(option radio.Option) func(*handset, context.Context, string) error {
	return func(h *handset, ctx context.Context, _ string) error {
		if h.selectedGroup() == "" {
			return errors.New("join a group first")
		}
		return h.radio.SendMessage(ctx, h.selectedGroup(), option)
	}
}

func (h *handset) leave(ctx context.Context, _ string) error {
	call, err := h.current()
	if err != nil {
		return err
	}
	return call.Hangup(ctx)
}

func (h *handset) wait(ctx context.Context, text string) error {
	d, err := time.ParseDuration(text)
	if err != nil {
		return fmt.Errorf("%q is not a time like 5s", text)
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
