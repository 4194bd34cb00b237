package api

import (
	"errors"
	"fmt"
	"net/http"

	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// roleFor gives the role that a route needs, unless its bearer is an admin.
var roleFor = map[access]string{
	dispatcher:  model.DispatcherRole,
	auditor:     model.AuditorRole,
	provisioner: model.ProvisionerRole,
	admin:       model.AdminRole,
}

func (t Token) hasRole(role string) bool { return t.Role == role || t.Role == Admin }

func (t Token) isSystemAdmin() bool { return t.Role == Admin && t.Agency == "" }

func needsRole(role string, next http.Handler) http.Handler {
	needed := "the role " + role
	if role != Admin {
		needed += " or " + Admin
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if bearer := bearerOf(r); !bearer.hasRole(role) {
			fail(w, http.StatusForbidden, fmt.Sprintf("the token %s is %s, and this needs %s", bearer.Name, withArticle(bearer.Role), needed))
			return
		}
		next.ServeHTTP(w, r)
	})
}

func withArticle(role string) string {
	switch role {
	case ReadOnly:
		return role
	case model.AuditorRole, Admin:
		return "an " + role + "'s"
	}
	return "a " + role + "'s"
}

// errForbidden marks a change that the bearer may not make.
var errForbidden = errors.New("nothing was changed")

// mayChange keeps to the admins of the whole system all that decides whom the system trusts, or where its voice and events go.
// Whoever could set those could hear any call, or sign on as anybody.
func (t Token) mayChange(changes []provision.Change, userAgency func(id string) string) error {
	for _, c := range changes {
		switch key := c.TrustKey(); {
		case key != "" && !t.isSystemAdmin():
			return fmt.Errorf("%w: only an admin of the whole system sets %s, and the token %s is not one's", errForbidden, key, t.Name)
		case !t.Listen && c.GrantsListening():
			return fmt.Errorf("%w: operators gives the right to listen to recordings, which the token %s lacks", errForbidden, t.Name)
		}
	}
	if t.Agency == "" {
		return nil
	}
	if err := provision.CheckWithin(t.Agency, changes, userAgency); err != nil {
		return fmt.Errorf("%w: %w", errForbidden, err)
	}
	return nil
}
