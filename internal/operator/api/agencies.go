package api

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// What the token of one agency may do. Each route has an extent, which gives its requests a scope. The handlers then get their
// answers from scoped_source.go and scoped_directory.go, in which nothing exists that is outside the scope.

// extent is how far a route reaches for such a token.
type extent struct {
	// aid names the rules of mutual aid that widen it beyond the token's own agency.
	aid    model.Aid
	isOpen bool
}

var (
	systemOnly = extent{}
	ownAgency  = extent{isOpen: true}
	seen       = extent{model.AidSee, true}
	controlled = extent{model.AidControl, true}
)

// extents has every route that needs a token. One that is missing here is closed to agencies, and fails a test.
var extents = map[string]extent{
	"GET /v1/cluster":               ownAgency,
	"GET /v1/whoami":                ownAgency,
	"GET /v1/warnings":              systemOnly,
	"GET /v1/replicas":              systemOnly,
	"POST /v1/nodes/{name}/drain":   systemOnly,
	"POST /v1/nodes/{name}/undrain": systemOnly,
	"DELETE /v1/nodes/{name}":       systemOnly,
	"GET /v1/backup":                systemOnly,
	"GET /v1/backup/audit":          systemOnly,
	"POST /v1/restore":              systemOnly,
	"GET /v1/signing-keys":          systemOnly,
	"POST /v1/signing-keys":         systemOnly,
	"DELETE /v1/signing-keys":       systemOnly,

	"GET /v1/sessions":            seen,
	"GET /v1/sessions/{id}":       seen,
	"GET /v1/emergencies":         seen,
	"GET /v1/audit":               seen,
	"GET /v1/events":              seen,
	"GET /v1/locations":           seen,
	"GET /v1/aliases/{id}/route":  seen,
	"GET /v1/users/{id}/refusals": seen,
	"GET /v1/users/{id}/handset":  seen,
	"GET /v1/users/{id}/trace":    seen,
	"GET /v1/adhoc":               seen,
	"GET /v1/regroups":            seen,

	"DELETE /v1/sessions/{id}":                 controlled,
	"DELETE /v1/sessions/{id}/emergency":       controlled,
	"DELETE /v1/sessions/{id}/floor":           controlled,
	"POST /v1/sessions/{id}/acknowledgement":   controlled,
	"DELETE /v1/groups/{id}/emergency":         controlled,
	"DELETE /v1/groups/{id}/alerts":            controlled,
	"POST /v1/groups/{id}/acknowledgement":     controlled,
	"PUT /v1/groups/{id}/affiliated/{user}":    controlled,
	"DELETE /v1/groups/{id}/affiliated/{user}": controlled,
	"POST /v1/adhoc/{id}/members":              controlled,

	// These act in the name of one of the agency's users, whose own view then decides whom they reach.
	"POST /v1/messages":        ownAgency,
	"POST /v1/remote-requests": ownAgency,
	"POST /v1/adhoc/calls":     ownAgency,
	"POST /v1/adhoc/alerts":    ownAgency,
	// Package regroup judges these by the agency.
	"POST /v1/regroups":        ownAgency,
	"DELETE /v1/regroups/{id}": ownAgency,

	"GET /v1/recordings":              seen,
	"GET /v1/recordings/{id}":         seen,
	"GET /v1/recordings/{id}/audio":   seen,
	"GET /v1/recordings/{id}/packets": seen,
	"GET /v1/inquiry":                 seen,
	"GET /v1/holds":                   ownAgency,
	"PUT /v1/holds/{name}":            ownAgency,
	"DELETE /v1/holds/{name}":         ownAgency,

	"POST /v1/apply":                        ownAgency,
	"GET /v1/export":                        ownAgency,
	"POST /v1/import/users":                 ownAgency,
	"PUT /v1/groups/{id}/members/{user}":    ownAgency,
	"DELETE /v1/groups/{id}/members/{user}": ownAgency,
	"GET /v1/tokens":                        ownAgency,
	"POST /v1/tokens":                       ownAgency,
	"DELETE /v1/tokens/{name}":              ownAgency,
}

// extentOf also knows the routes of the collections.
func extentOf(pattern string) (_ extent, isListed bool) {
	for _, c := range collections {
		switch one := " /v1/" + c.Key + "/{id}"; pattern {
		case "GET /v1/" + c.Key, http.MethodGet + one:
			return extent{seen.aid, c.HasIdentities()}, true
		case http.MethodPut + one, http.MethodPatch + one, http.MethodDelete + one:
			return extent{ownAgency.aid, c.HasIdentities()}, true
		}
	}
	e, isListed := extents[pattern]
	return e, isListed
}

// confinement is a request's scope, with what it follows from.
type confinement struct {
	extent
	own   string
	scope agency.Scope
}

type confinementKey struct{}

// scopeOf returns nil, the whole system, unless the context is that of an agency's request.
func scopeOf(ctx context.Context) agency.Scope {
	c, _ := ctx.Value(confinementKey{}).(confinement)
	return c.scope
}

func (s server) confined(pattern string, next http.Handler) http.Handler {
	e, _ := extentOf(pattern)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch bearer := bearerOf(r); {
		case bearer.Agency == "":
			next.ServeHTTP(w, r)
		case !e.isOpen:
			fail(w, http.StatusForbidden, "the token "+bearer.Name+" belongs to the agency "+bearer.Agency+", and this is for the whole system")
		default:
			c := confinement{e, bearer.Agency, agency.ScopeOf(s.OwnCopy().System(), bearer.Agency, e.aid)}
			connection := context.WithValue(connectionOf(r), confinementKey{}, c)
			ctx := context.WithValue(context.WithValue(r.Context(), confinementKey{}, c), connectionKey{}, connection)
			next.ServeHTTP(w, r.WithContext(ctx))
		}
	})
}

var errScopeChanged = errors.New("what the token may see has changed: ask again")

// checkStream returns why a stream must end: its token is no longer good, or no longer has the scope that the stream began with.
func (s server) checkStream(r *http.Request) error {
	ctx := connectionOf(r)
	bearer, err := s.authenticate(ctx, r)
	if err != nil {
		return err
	}
	c, _ := ctx.Value(confinementKey{}).(confinement)
	if !slices.Equal(c.scope, agency.ScopeOf(s.OwnCopy().System(), bearer.Agency, c.aid)) {
		return errScopeChanged
	}
	return nil
}
