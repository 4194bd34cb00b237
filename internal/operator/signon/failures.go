package signon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"
	"unicode"

	"golang.org/x/time/rate"

	"holdfast/internal/model"
)

const (
	maxCause     = 1000 // Characters.
	auditTimeout = 2 * time.Second
)

// providerError says that the provider, or what operators says of it, lets nobody sign on.
type providerError struct{ error }

// refusal is a failure after the provider has taken the code, so only somebody with an account there can cause it.
type refusal struct {
	error
	person string // It is "" if the provider has given no name that can be believed.
}

// causeOf gives one line of valid UTF-8, since an error may repeat what the provider or a stranger has written.
func causeOf(err error) string {
	shown := func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}
	return fmt.Sprintf("%.*s", maxCause, strings.Map(shown, err.Error()))
}

// budget limits the reports of one kind of failure, and counts those that it leaves out.
type budget struct {
	*rate.Limiter
	omitted atomic.Int64
}

// reporter tells the operator of failed steps. Anybody can ask for a step, so each kind of failure has a budget.
// They are apart so that a stranger's faulty requests cannot hide a broken provider, or a person who is refused.
type reporter struct {
	logger                         *slog.Logger
	audit                          func(context.Context, *model.AuditEvent) error
	ofPeople, ofProvider, ofOthers budget
}

func newReporter(logger *slog.Logger, audit func(context.Context, *model.AuditEvent) error) *reporter {
	return &reporter{
		logger: logger, audit: audit,
		ofPeople:   budget{Limiter: rate.NewLimiter(1, 100)},
		ofProvider: budget{Limiter: rate.NewLimiter(rate.Every(time.Minute), 10)},
		ofOthers:   budget{Limiter: rate.NewLimiter(rate.Every(time.Minute), 10)},
	}
}

func (r *reporter) report(ctx context.Context, failure error, address string) {
	refused, isRefusal := errors.AsType[refusal](failure)
	_, isProviders := errors.AsType[providerError](failure)
	b := &r.ofOthers
	switch {
	case isRefusal:
		b = &r.ofPeople
	case isProviders:
		b = &r.ofProvider
	}
	if !b.Allow() {
		b.omitted.Add(1)
		return
	}
	cause := causeOf(failure)
	r.logger.Warn("a sign-on has failed", "error", cause, "person", refused.person, "from", address, "omitted", b.omitted.Swap(0))
	if !isRefusal && !isProviders {
		return
	}
	e := &model.AuditEvent{Kind: model.AuditEvent_SIGN_ON_REFUSED, Detail: cause + "; from " + address}
	if refused.person != "" {
		e.Operator = model.PersonPrefix + refused.person
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), auditTimeout) // The step's time may be what has run out.
	defer cancel()
	if err := r.audit(ctx, e); err != nil {
		r.logger.Warn("a refused sign-on cannot be audited", "error", err)
	}
}
