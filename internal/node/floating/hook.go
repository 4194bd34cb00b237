package floating

import (
	"context"
	"os/exec"
	"syscall"
	"time"

	"holdfast/internal/platform/wake"
)

const (
	hookTimeout = 30 * time.Second
	// A former holder's acquire may reach the cloud's API after ours, and turn the route back to a node that has lost the
	// address. Nothing tells us of that. So a successful acquire is repeated, after firstRepeat and then ever more seldom.
	firstRepeat, longestRepeat = time.Second, time.Minute
	maxHookOutput              = 1024
)

type verb string

const (
	acquire verb = "acquire"
	release verb = "release"
)

// hook runs the operator's program, one call at a time. request and close must not be called concurrently.
type hook struct {
	cfg    Config
	wishes chan wish // Holds the latest that has not been started.
	cancel context.CancelFunc
}

// wish is a verb, and a context that ends when the verb is no longer wanted.
type wish struct {
	verb   verb
	wanted context.Context
}

func newHook(cfg Config) *hook { return &hook{cfg: cfg, wishes: make(chan wish, 1), cancel: func() {}} }

// request ends any call that is under way, since it could otherwise take effect after this one.
func (h *hook) request(v verb) {
	if h.cfg.Hook == "" {
		return
	}
	h.cancel()
	select {
	case <-h.wishes:
	default:
	}
	var wanted context.Context
	wanted, h.cancel = context.WithCancel(context.Background())
	h.wishes <- wish{v, wanted}
}

// close lets run return once the last release has finished.
func (h *hook) close() { close(h.wishes) }

func (h *hook) run() {
	for w := range h.wishes {
		if w.verb == release {
			h.call(w)
		} else {
			h.keepAcquiring(w)
		}
	}
}

func (h *hook) keepAcquiring(w wish) {
	for repeat := firstRepeat; ; {
		wait := renewal
		if h.mayAcquire() && h.call(w) {
			wait, repeat = repeat, min(2*repeat, longestRepeat)
		}
		if wake.Sleep(w.wanted, wait) != nil {
			return
		}
	}
}

// mayAcquire holds a repeat back after the process has stood still. The address may have moved meanwhile,
// and a route that we turned back would stay wrong until its new holder's next repeat, up to a minute later.
func (h *hook) mayAcquire() bool { return !h.cfg.Pause.Within(renewal) && h.cfg.Role() == Leading }

// call reports whether the program succeeded.
func (h *hook) call(w wish) bool {
	ctx, cancel := context.WithTimeout(w.wanted, hookTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, h.cfg.Hook, string(w.verb), h.cfg.Address.String())
	// A hook is usually a script. Its children make the change, so they must end with it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second
	out, err := cmd.CombinedOutput()
	if err != nil && w.wanted.Err() == nil {
		output := string(out[:min(len(out), maxHookOutput)])
		h.cfg.Logger.Error("the floating hook failed", "verb", w.verb, "address", h.cfg.Address, "cause", err, "output", output)
	}
	return err == nil
}
