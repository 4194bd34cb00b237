package radio

import (
	"context"
	"errors"
	"slices"

	"holdfast/internal/model"
)

// Functional aliases (TS 24.379 9A).

const multipleChoices = 300

// Activate publishes the whole set of aliases that the user wants to hold.
func (r *Radio) Activate(ctx context.Context, aliases ...string) error {
	return r.publish(ctx, &model.Presence{Aliases: true, Listed: aliases})
}

// TakeOver is Activate, even if that displaces another holder.
func (r *Radio) TakeOver(ctx context.Context, aliases ...string) error {
	return r.publish(ctx, &model.Presence{Aliases: true, Listed: aliases, TakeOver: true})
}

// WatchAliases subscribes to the aliases that the user holds.
func (r *Radio) WatchAliases(ctx context.Context) (*Subscription, error) {
	return r.subscribe(ctx, r.service, "presence", forever,
		&model.Info{RequestUri: r.cfg.User, RequestType: "functional-alias-status-determination"})
}

// Resolve begins a private call to an alias, and returns the user whom the server's 300 names.
func (r *Radio) Resolve(ctx context.Context, alias string, options ...Option) (string, error) {
	c, err := r.CallUser(ctx, alias, append(slices.Clip(options), ToAlias())...)
	if err == nil {
		return "", errors.Join(errors.New("a private call to an alias was not redirected"), c.Hangup(ctx))
	}
	if redirection, ok := errors.AsType[*Refusal](err); ok && redirection.Status == multipleChoices {
		return redirection.Info().RequestUri, nil
	}
	return "", err
}

// CallAlias makes a private call to the user whom an alias resolves to, and waits for the answer (TS 24.379 11.1.1.2.1.1).
func (r *Radio) CallAlias(ctx context.Context, alias string, options ...Option) (*Call, error) {
	user, err := r.Resolve(ctx, alias, options...)
	if err != nil {
		return nil, err
	}
	return r.CallUser(ctx, user, append(slices.Clip(options), WithInfo(func(info *model.Info) { info.CalledAlias = alias }))...)
}
