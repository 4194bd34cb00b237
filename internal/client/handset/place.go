package handset

import (
	"context"
	"slices"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/directory/area"
)

// Where the user is, and which roles it has taken on.

// usualReportInterval holds until the server has named its own.
const usualReportInterval = 30 * time.Second

var placeCommands = []command{
	{"at", "LAT,LON", "report a position, and go on reporting it", (*handset).moveTo},
	{"alias", "ALIAS...", "hold just these functional aliases, or with 'none' give up all", (*handset).holdAliases},
	{"call-alias", "ALIAS", "make a private call to whoever holds an alias", (*handset).callAlias},
}

func (h *handset) moveTo(ctx context.Context, text string) error {
	at, err := area.ParsePosition(text)
	if err != nil {
		return err
	}
	h.position.Store(at)
	if err := h.radio.ReportLocation(ctx, at); err != nil {
		return err
	}
	h.printf("at %v,%v", at.Latitude, at.Longitude)
	return nil
}

// keepReporting keeps the position from going stale.
func (h *handset) keepReporting(ctx context.Context) {
	ticker := time.NewTicker(usualReportInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case interval := <-h.reportInterval:
			ticker.Reset(interval)
		case <-ticker.C:
			if at := h.position.Load(); at != nil {
				_ = h.radio.ReportLocation(ctx, at) // The next report makes up for it.
			}
		}
	}
}

// here adds the position to a request, if there is one.
func (h *handset) here() radio.Option { return radio.At(h.position.Load()) }

// holdAliases says which it has got, since the server leaves out those that it may not have without an error (TS 24.379 9A.2.2.2.3).
func (h *handset) holdAliases(ctx context.Context, argument string) error {
	if argument == "none" {
		return h.radio.Activate(ctx)
	}
	aliases, err := h.identities(argument)
	if err == nil {
		err = h.radio.Activate(ctx, aliases...)
	}
	if err != nil {
		return err
	}
	held, err := h.heldAliases(ctx)
	if err != nil {
		return err
	}
	for _, alias := range aliases {
		if slices.Contains(held, alias) {
			h.printf("holding %s", alias)
		} else {
			h.printf("NOT holding %s: it is unknown, full, or not for this user", alias)
		}
	}
	return nil
}

func (h *handset) heldAliases(ctx context.Context) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, registerTimeout)
	defer cancel()
	watch, err := h.radio.WatchAliases(ctx)
	if err != nil {
		return nil, err
	}
	state, err := watch.Notifications.Next(ctx)
	_ = watch.Unsubscribe(ctx) // If the server is not told, the oldest subscription makes way in the end.
	return state.Body.GetPresence().GetListed(), err
}

func (h *handset) callAlias(ctx context.Context, name string) error {
	return h.dial(ctx, name, func(ctx context.Context, alias string) (*radio.Call, error) {
		return h.radio.CallAlias(ctx, alias, h.here())
	})
}
