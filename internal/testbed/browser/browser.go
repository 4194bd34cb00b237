// Package browser drives a real Chromium, for the tests and the benchmark of the console.
package browser

import (
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
)

const startTimeout = 90 * time.Second

// Config describes a browser.
type Config struct {
	// Microphone is a WAV file, which is played over and over. Without one, the browser refuses its microphone to every page.
	Microphone string
	// Script runs in each page before the page's own.
	Script string
}

// Tab is one page of a browser.
type Tab struct {
	ctx   context.Context
	cfg   Config
	close func()

	mu     sync.Mutex
	faults []string
}

// Open starts a browser with a window of 1280 by 800 pixels. It resolves no name, and so reaches only loopback.
func Open(ctx context.Context, cfg Config) (*Tab, error) {
	path, err := exec.LookPath("chromium")
	if err != nil {
		return nil, fmt.Errorf("%w; scripts/install-judges installs it", err)
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.WSURLReadTimeout(startTimeout), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.*"),
		// A machine may have no other interface. Multicast DNS would announce the browser on those that it has.
		chromedp.Flag("allow-loopback-in-peer-connection", true), chromedp.Flag("disable-features", "WebRtcHideLocalIpsWithMdns"),
		chromedp.Flag("use-fake-device-for-media-stream", true))
	if cfg.Microphone == "" {
		options = append(options, chromedp.Flag("deny-permission-prompts", true))
	} else {
		options = append(options, chromedp.Flag("use-fake-ui-for-media-stream", true),
			chromedp.Flag("use-file-for-fake-audio-capture", cfg.Microphone))
	}
	ctx, quit := chromedp.NewExecAllocator(ctx, options...)
	return openTab(ctx, cfg, quit)
}

// Another opens a second tab in the same browser.
func (t *Tab) Another() (*Tab, error) { return openTab(t.ctx, t.cfg, func() {}) }

func openTab(ctx context.Context, cfg Config, quit func()) (*Tab, error) {
	ctx, closeTab := chromedp.NewContext(ctx)
	t := &Tab{ctx: ctx, cfg: cfg, close: func() { closeTab(); quit() }}
	err := chromedp.Listen(ctx, t.noteFault)
	if err == nil {
		err = t.Resize(1280, 800)
	}
	if err == nil {
		_, err = chromedp.Call(ctx, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{Source: cfg.Script})
	}
	if err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func (t *Tab) noteFault(event any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch event := event.(type) {
	case *runtime.EventExceptionThrown:
		details, _ := json.Marshal(event.ExceptionDetails) // It came as JSON.
		t.faults = append(t.faults, string(details))
	case *log.EventEntryAdded:
		if event.Entry.Source == "security" {
			t.faults = append(t.faults, event.Entry.Text)
		}
	}
}

// Faults returns each exception so far, and all that the page's policy has had to block.
func (t *Tab) Faults() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.faults)
}

// Close ends the tab. The first tab's ends the browser.
func (t *Tab) Close() { t.close() }

// Do runs actions of chromedp.
func (t *Tab) Do(actions ...chromedp.Action[chromedp.Void]) error {
	return chromedp.Do(t.ctx, actions...)
}

// Navigate loads a page.
func (t *Tab) Navigate(address string) error { return t.Do(chromedp.Navigate(address)) }

// Resize sets the size of the window.
func (t *Tab) Resize(width, height int64) error { return t.Do(chromedp.EmulateViewport(width, height)) }

// Evaluate returns the value of an expression as text. It waits for a promise.
func (t *Tab) Evaluate(expression string) (string, error) {
	return chromedp.Run(t.ctx, chromedp.Evaluate[string]("Promise.resolve("+expression+").then(String)", chromedp.EvalAwaitPromise))
}

// Text returns what is shown in the elements that a selector finds.
func (t *Tab) Text(selector string) (string, error) {
	quoted, _ := json.Marshal(selector) // Text always marshals.
	return t.Evaluate(`[...document.querySelectorAll(` + string(quoted) +
		`)].filter(e => e.checkVisibility()).map(e => e.innerText ?? e.textContent).join('\n')`)
}

// Type presses keys, one after another.
func (t *Tab) Type(keys string) error { return t.Do(chromedp.KeyEvent(keys)) }

// HoldSpace puts the space bar down, or lets it come up.
func (t *Tab) HoldSpace(down bool) error {
	event := input.DispatchKeyEventParams{Type: input.DispatchKeyEventTypeKeyUp, Key: " ", Code: "Space", WindowsVirtualKeyCode: ' '}
	if down {
		event.Type = input.DispatchKeyEventTypeRawKeyDown
	}
	_, err := chromedp.Call(t.ctx, input.DispatchKeyEvent, event)
	return err
}

// RepeatEnter sends what a keyboard does while Enter stays down.
func (t *Tab) RepeatEnter() error {
	_, err := chromedp.Call(t.ctx, input.DispatchKeyEvent, input.DispatchKeyEventParams{
		Type: input.DispatchKeyEventTypeKeyDown, Key: "Enter", Code: "Enter", Text: "\r", WindowsVirtualKeyCode: '\r', AutoRepeat: new(true),
	})
	return err
}

// Screenshot returns a PNG file.
func (t *Tab) Screenshot() ([]byte, error) { return chromedp.Run(t.ctx, chromedp.CaptureScreenshot()) }
