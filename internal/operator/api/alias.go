package api

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"time"

	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/alias"
	"holdfast/internal/directory/area"
	"holdfast/internal/model"
)

// Route is the answer of /v1/aliases/{id}/route: whom a call would reach, and why.
type Route struct {
	Alias  string `json:"alias"`
	Caller string `json:"caller"`
	// At is the position that was asked about, or else the caller's last report if that is fresh.
	At   *Position `json:"at"`
	Area string    `json:"area"`
	// Refusal says why the caller may not call the alias. Then nobody is called, however suitable.
	Refusal       string   `json:"refusal"`
	PrivateCall   string   `json:"private_call"`
	FirstToAnswer []string `json:"first_to_answer"`
	// Suitable is in the order of preference.
	Suitable []Candidate `json:"suitable"`
	Others   []Candidate `json:"others"`
}

// Position is in degrees.
type Position struct {
	Latitude  float64 `json:"latitude"`
	Longitude float64 `json:"longitude"`
}

// Candidate is a user who was considered.
type Candidate struct {
	User    string `json:"user"`
	Verdict string `json:"verdict"`
	// Distance is from the caller, if both positions are known.
	Distance    *float64  `json:"distance_metres,omitempty"`
	ActiveSince time.Time `json:"active_since,omitzero"`
}

func (s server) route(w http.ResponseWriter, r *http.Request) {
	if s.Domain() == "" {
		unavailable(w, errors.New("this node has no directory yet"))
		return
	}
	id, err := s.identity(r.PathValue("id"))
	if err != nil {
		fail(w, http.StatusNotFound, err.Error())
		return
	}
	call, err := s.readCall(r)
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	d := scoped(r.Context(), s.OwnCopy())
	switch a, users, err := s.Alias(r.Context(), id); {
	case err != nil:
		unavailable(w, err)
	case a == nil || d.hidesAlias(a.Alias):
		fail(w, http.StatusNotFound, "there is no alias "+id)
	case call.Caller != "" && (users.User(call.Caller) == nil || !d.coversUser(call.Caller)):
		fail(w, http.StatusNotFound, "caller: there is no user "+call.Caller)
	default:
		reply(w, http.StatusOK, explain(a, users, call, d.coversUser))
	}
}

func (s server) readCall(r *http.Request) (call alias.Call, err error) {
	query := r.URL.Query()
	if query.Has("at") {
		call.At, err = area.ParsePosition(query.Get("at"))
		if err != nil {
			return call, fmt.Errorf("at: %w", err)
		}
	}
	if query.Has("caller") {
		call.Caller, err = s.identity(query.Get("caller"))
		if err != nil {
			return call, fmt.Errorf("caller: %w", err)
		}
	}
	call.ActivatedOnly = isTrue(r, "activated_only")
	return call, nil
}

// explain leaves out the users whom the asker may not see. Even their order would tell where they are.
func explain(a *alias.Alias, users alias.Directory, call alias.Call, isSeen func(user string) bool) Route {
	r := a.Resolve(users, call)
	isUnseen := func(c alias.Candidate) bool { return !isSeen(c.User) }
	r.Suitable, r.Others = slices.DeleteFunc(r.Suitable, isUnseen), slices.DeleteFunc(r.Others, isUnseen)
	route := Route{
		Alias: a.Id, Caller: call.Caller, Area: r.Area.GetName(), Refusal: refusal(a, users, call.Caller),
		FirstToAnswer: []string{}, Suitable: candidates(r.Suitable), Others: candidates(r.Others),
	}
	if r.At != nil {
		route.At = &Position{r.At.Latitude, r.At.Longitude}
	}
	may := func(right model.Right) bool {
		return route.Refusal == "" && (call.Caller == "" || users.Role(call.Caller).Allows(right))
	}
	if len(r.Suitable) > 0 && may(model.PrivateCall) {
		route.PrivateCall = r.Suitable[0].User
	}
	if may(model.FirstToAnswerCall) {
		for _, c := range r.Suitable[:min(len(r.Suitable), alias.MaxCallees)] {
			route.FirstToAnswer = append(route.FirstToAnswer, c.User)
		}
	}
	return route
}

func refusal(a *alias.Alias, users alias.Directory, caller string) string {
	switch role := users.Role(caller); {
	case caller == "":
	case users.User(caller).GetDisabled():
		return "the caller is disabled"
	case !role.Allows(model.AliasCall):
		return "the caller's role does not allow alias-call"
	case !role.Allows(model.PrivateCall) && !role.Allows(model.FirstToAnswerCall):
		return "the caller's role allows neither private-call nor first-to-answer-call"
	case a.In(agency.ViewOf(users, caller, model.AidCall)) == nil:
		return "no rule of mutual aid lets the caller's agency call the alias's"
	case !a.MayBeCalledBy(users, caller):
		return "the caller is not among the alias's callers, and holds no alias that is"
	}
	return ""
}

func candidates(considered []alias.Candidate) []Candidate {
	all := make([]Candidate, len(considered))
	for i, c := range considered {
		all[i] = Candidate{User: c.User, Verdict: string(c.Verdict), ActiveSince: timeOf(c.Since)}
		if !math.IsInf(c.Distance, 0) {
			all[i].Distance = new(math.Round(c.Distance))
		}
	}
	return all
}
