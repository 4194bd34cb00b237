package sip

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"holdfast/internal/auth/token"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// What the edge does for the start of a standard handset, beyond login.go.

const documentsEvent = "xcap-diff"

// handsetServer judges access tokens, whoever has issued them. An error that is token.ErrUnreachable says that it cannot tell.
type handsetServer interface {
	// IsServed reports whether any node of the cluster has had a port for handsets.
	IsServed() bool
	// Authorise returns the user whom a token lets use the MCPTT service.
	Authorise(ctx context.Context, accessToken, sender string, source netip.Addr) (user string, _ error)
	// Subscribe returns the user whom a token lets subscribe to at least one of the entries.
	Subscribe(
		ctx context.Context, accessToken, sender string, source netip.Addr, entries []string,
	) (user string, _ *model.DocumentAccess, _ error)
	// RefusedProtection is told of a request that was refused because it is encrypted or signed, or brings a key.
	RefusedProtection(user string, source netip.Addr)
}

func (e *Edge) servesHandsets() bool { return e.cfg.Handsets != nil && e.cfg.Handsets.IsServed() }

func (e *Edge) subscribesToDocuments(r *received) bool {
	return r.Method == wire.SUBSCRIBE && wire.FirstToken(r.Event) == documentsEvent && r.Session == 0 && r.Flow.Partner == "" &&
		e.servesHandsets()
}

// admitDocumentSubscription gives a SUBSCRIBE to the shard of its token's user, who need not have logged in on the radio yet
// (TS 24.484 6.3.13.3.2.2). To judge a token may take a question to its issuer, so that is done on another goroutine.
func (e *Edge) admitDocumentSubscription(r *received) *wire.StatusError {
	return e.serveAside(r.Message, func() {
		ctx, cancel := context.WithTimeout(e.ctx, writeTimeout)
		defer cancel()
		user, access, err := e.cfg.Handsets.Subscribe(ctx, r.AccessToken, r.User, r.Flow.Host(), r.Body.Recipients.GetUris())
		switch {
		case errors.Is(err, token.ErrUnreachable):
			e.refuse(r.Message, wire.Unavailable(token.ErrUnreachable.Error()))
		case err != nil:
			e.refuse(r.Message, &wire.StatusError{Status: 403, Cause: err.Error()})
		default:
			r.User, r.DocumentAccess, r.Slot = user, access, e.cfg.Shards.Slot(user)
			e.forward(r.Message, r.Slot)
		}
	})
}

// CheckPassword judges a password that was typed at a login, under the same lock-out as SIP's digests: a source has
// ten guesses in all. The owner of the public identity may be nil. lockedFor is 0 unless the source is now locked out.
func (e *Edge) CheckPassword(identity string, owner *model.User, password string, source netip.Addr) (right bool, lockedFor time.Duration) {
	right, began, lockedFor := e.digests.VerifyPassword(identity, e.cfg.Directory.System().GetDomain(), owner, password, source, time.Now())
	if began {
		e.metrics.Lockouts.Inc()
		e.cfg.Logger.Warn("locked out after wrong passwords", "identity", identity, "source", source, "for", lockedFor)
	}
	return right, lockedFor
}

func (e *Edge) allowedEvents() string {
	if e.servesHandsets() {
		return "presence, conference, " + settingsEvent + ", " + documentsEvent
	}
	return "presence, conference, " + settingsEvent
}
