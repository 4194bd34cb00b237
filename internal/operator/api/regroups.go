package api

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"holdfast/internal/call/regroup"
	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// RegroupRequest asks for a regroup of either Groups or Users.
type RegroupRequest struct {
	ID     string   `json:"id"`
	Groups []string `json:"groups,omitempty"`
	Users  []string `json:"users,omitempty"`
	// PreconfiguredGroup is the group whose settings it gets.
	PreconfiguredGroup string `json:"preconfigured_group,omitempty"`
}

// Regroup is an entry of /v1/regroups. A user has made it, or else an operator.
type Regroup struct {
	RegroupRequest
	Name     string    `json:"name,omitempty"`
	Type     string    `json:"type"`
	User     string    `json:"user,omitempty"`
	Operator string    `json:"operator,omitempty"`
	Agency   string    `json:"agency,omitempty"`
	Since    time.Time `json:"since"`
}

// RegroupList is the answer of /v1/regroups.
type RegroupList struct {
	Regroups []Regroup `json:"regroups"`
}

func describeRegroup(g *model.Group) Regroup {
	r, kind := g.Regroup, model.Chat
	if g.Prearranged {
		kind = model.Prearranged
	}
	asked := RegroupRequest{r.Id, r.Groups, r.Users, r.PreconfiguredGroup}
	return Regroup{asked, g.Name, kind, r.User, r.Operator, r.Agency, timeOf(r.CreatedAt)}
}

// regroups answers without a quorum too, since an isolated node still serves the regroups that it knows.
func (s server) regroups(w http.ResponseWriter, r *http.Request) {
	regroups := []Regroup{}
	for _, g := range s.directoryOrCopy(r).Regroups() {
		regroups = append(regroups, describeRegroup(g))
	}
	reply(w, http.StatusOK, RegroupList{regroups})
}

func (s server) createRegroup(w http.ResponseWriter, r *http.Request) {
	var q RegroupRequest
	if !readJSON(w, r, &q, "id, and groups or users") {
		return
	}
	ids, idErr := s.identities("id", []string{q.ID}, 1)
	groups, groupsErr := s.identities("groups", q.Groups, regroup.MaxGroups)
	users, usersErr := s.identities("users", q.Users, regroup.MaxUsers)
	like, likeErr := s.identities("preconfigured_group", strings.Fields(q.PreconfiguredGroup), 1)
	if err := cmp.Or(idErr, groupsErr, usersErr, likeErr); err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	asked := &model.Regrouping{Action: model.CreateRegroup, Id: ids[0], Groups: groups, Users: users, PreconfiguredGroup: cmp.Or(like...)}
	if d, ok := s.directory(w, r); ok && s.commitRegrouping(w, r, d, asked) {
		reply(w, http.StatusOK, describeRegroup(d.Regroup(asked.Id)))
	}
}

func (s server) removeRegroup(w http.ResponseWriter, r *http.Request) {
	d, ok := s.directory(w, r)
	if !ok {
		return
	}
	id, _ := s.identity(r.PathValue("id")) // Text that is no identity gives "", which names no regroup.
	view := agency.NewView(d.Directory, bearerOf(r).Agency, "", model.AidPatch)
	if g := d.Directory.Group(id); g.GetRegroup() != nil && regroup.CheckRemover(g, view) == nil {
		state, err := s.Group(r.Context(), id)
		if err != nil {
			unavailable(w, err)
			return
		}
		if regroup.MustStay(g, state) {
			fail(w, http.StatusConflict, "the regroup has an emergency or an alert: cancel that first")
			return
		}
	}
	if s.commitRegrouping(w, r, d, &model.Regrouping{Action: model.RemoveRegroup, Id: id}) {
		reply(w, http.StatusOK, struct{}{})
	}
}

var regroupStatuses = map[regroup.Kind]int{
	regroup.Malformed: http.StatusBadRequest, regroup.NoSuchGroup: http.StatusNotFound, regroup.NoSuchUser: http.StatusNotFound,
	regroup.NoPreconfiguredGroup: http.StatusNotFound, regroup.NoSuchRegroup: http.StatusNotFound, regroup.NotOwn: http.StatusForbidden,
}

// commitRegrouping answers only if it fails. Otherwise it returns once every node routes by the change.
func (s server) commitRegrouping(w http.ResponseWriter, r *http.Request, d scopedDirectory, asked *model.Regrouping) (ok bool) {
	bearer := bearerOf(r)
	request := regroup.Request{
		Regrouping: asked, Number: rand.Uint64() | 1, Operator: bearer.Name, Agency: bearer.Agency, At: time.Now().UnixMilli(),
	}
	err := d.Regrouping(r.Context(), request)
	if refusal, isRefused := errors.AsType[*regroup.Error](err); isRefused {
		fail(w, cmp.Or(regroupStatuses[refusal.Kind], http.StatusConflict), refusal.Cause)
	} else if err != nil {
		unavailable(w, err)
	} else {
		s.AwaitAllNodes(r.Context())
	}
	return err == nil
}
