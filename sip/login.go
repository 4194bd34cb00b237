package sip

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"holdfast/internal/auth/token"
	"holdfast/internal/call/affiliation"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Service authorisation and service settings (TS 24.379 7.3).

const settingsEvent = "poc-settings"

var notAuthorised = &wire.StatusError{Status: 403, Cause: "101 service authorisation failed"}

// takesTokens reports whether there is an issuer: an outside one, or the cluster's own.
func (e *Edge) takesTokens(system *model.System) bool {
	return system.Issuer != nil || e.servesHandsets()
}

// mayLogIn reports whether a request is one that can carry an access token.
func (e *Edge) mayLogIn(r *received, system *model.System) bool {
	publishesSettings := r.Method == wire.PUBLISH && wire.FirstToken(r.Event) == settingsEvent
	return e.takesTokens(system) && (r.Method == wire.REGISTER || publishesSettings) || e.subscribesToDocuments(r)
}

// authorise returns the user that a request's access token names, or "" if it has none. It may ask the issuer.
func (e *Edge) authorise(ctx context.Context, r *received, system *model.System) (string, *wire.StatusError) {
	if r.AccessToken == "" || !e.takesTokens(system) {
		return "", nil
	}
	id, err := e.userOfToken(ctx, r, system)
	user := e.cfg.Directory.User(wire.Canonical(id))
	switch {
	case errors.Is(err, token.ErrUnreachable):
		e.cfg.Logger.Warn("cannot check an access token", "error", err)
		return "", wire.Unavailable(token.ErrUnreachable.Error())
	case user == nil || user.Disabled:
		e.cfg.Logger.Info("refused an access token", "identity", r.identity, "user", id, "error", err)
		refusal := *notAuthorised
		if err != nil && system.Issuer == nil { // What an outside issuer's library says may name hosts of the operator's network.
			refusal.Explanation = err.Error()
		}
		return "", &refusal
	}
	return user.Id, nil
}

func (e *Edge) userOfToken(ctx context.Context, r *received, system *model.System) (string, error) {
	if e.servesHandsets() {
		return e.cfg.Handsets.Authorise(ctx, r.AccessToken, r.User, r.Flow.Host())
	}
	access, err := e.tokens.Check(ctx, system.Issuer, r.AccessToken, token.Service)
	return access.User, err
}

// publishSettings logs a user in, stores a device's answer mode, or with Expires 0 logs off (TS 24.379 7.3.3 to 7.3.5).
// Each PUBLISH stands alone, so an entity tag is given and not checked.
func (e *Edge) publishSettings(r *received, system *model.System) *wire.StatusError {
	automatic, err := body.AutomaticAnswer(r.Body)
	if err != nil {
		return wire.BadRequest("%v", err)
	}
	expires := uint32(math.MaxUint32)
	if r.Expires != nil {
		expires = *r.Expires
	}
	return e.writeDirectory(r.Message, func(ctx context.Context) (wire.HeaderBuf, *wire.StatusError) {
		headers := publishHeaders(r.Message, expires)
		if expires == 0 {
			return headers, writeError(e.logOff(ctx, r))
		}
		return headers, e.applySettings(ctx, r, system, automatic)
	}, nil)
}

func (e *Edge) applySettings(ctx context.Context, r *received, system *model.System, automatic *bool) *wire.StatusError {
	user, authErr := e.authorise(ctx, r, system)
	if authErr != nil || user == "" && e.cfg.Directory.User(r.User) == nil {
		return cmp.Or(authErr, notAuthorised)
	}
	client := r.Body.Info.GetClientId()
	isSender := func(b *model.Binding) bool {
		return client != "" && b.Instance == client || !r.Flow.Core && b.Flow.Remote == r.Flow.Remote
	}
	registered := false
	_, err := e.cfg.Directory.EditBindings(ctx, r.identity, user, time.Now().UnixMilli(), func(bindings []*model.Binding) []*model.Binding {
		registered = len(bindings) > 0
		known := slices.ContainsFunc(bindings, isSender) // If we cannot tell which device sent the settings, they hold for all.
		for _, b := range bindings {
			if automatic != nil && (!known || isSender(b)) {
				b.AutomaticAnswer = automatic
			}
		}
		return bindings
	})
	if err == nil && !registered {
		return &wire.StatusError{Status: 403, Cause: "service settings belong to a registration, and there is none"}
	}
	return writeError(err)
}

// logOff gives the radio back to its owner. The user's affiliations end too, unless it is on another radio.
func (e *Edge) logOff(ctx context.Context, r *received) error {
	now, directory := time.Now().UnixMilli(), e.cfg.Directory
	left := 0
	holder, err := directory.EditBindings(ctx, r.identity, directory.Owner(r.identity), now, func(bindings []*model.Binding) []*model.Binding {
		for _, b := range bindings {
			b.AutomaticAnswer = nil
		}
		left = len(bindings)
		return bindings
	})
	if holder != r.User {
		left = 0
	}
	if err != nil || directory.User(r.User) == nil || len(directory.Registration(r.User).Valid(now)) > left {
		return err
	}
	return directory.EditAffiliation(ctx, r.User, affiliation.Clear)
}
