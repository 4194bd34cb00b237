package api

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"holdfast/internal/call/affiliation"
	"holdfast/internal/model"
)

// RemoteRequest asks, in one user's name, something of another's radio.
type RemoteRequest struct {
	From    string `json:"from"`
	To      string `json:"to"`
	Kind    string `json:"kind"`
	Group   string `json:"group,omitempty"`
	Callee  string `json:"callee,omitempty"`
	Silent  bool   `json:"silent,omitempty"`
	Urgency string `json:"urgency,omitempty"`
}

var remoteKinds = map[string]model.Remote{
	"group-call": model.RemoteGroupCall, "private-call": model.RemotePrivateCall, "group-change": model.GroupChange,
	"call-back": model.CallBackRequest, "cancel-call-back": model.CallBackCancel,
}

func (s server) askRemotely(w http.ResponseWriter, r *http.Request) {
	var q RemoteRequest
	if !readJSON(w, r, &q, "from, to and kind") {
		return
	}
	info, err := s.remoteInfo(q)
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	req, to, ok := s.messageBetween(w, s.directoryOrCopy(r), q.From, q.To)
	if !ok {
		return
	}
	req.Body = &model.Body{Info: info, Recipients: &model.ResourceList{Uris: []string{to}}}
	if _, ok := s.submit(w, r, req.User, req); ok {
		reply(w, http.StatusOK, struct{}{})
	}
}

func (s server) remoteInfo(q RemoteRequest) (info *model.Info, err error) {
	procedure := remoteKinds[q.Kind]
	namesGroup := procedure == model.RemoteGroupCall || procedure == model.GroupChange
	isCall := procedure == model.RemoteGroupCall || procedure == model.RemotePrivateCall
	info = &model.Info{RequestType: procedure.Request(), Urgency: q.Urgency}
	switch {
	case procedure == "":
		return nil, fmt.Errorf("kind: it is %s", orList(slices.Sorted(maps.Keys(remoteKinds))))
	case namesGroup != (q.Group != ""):
		return nil, errors.New("group: a group-call and a group-change need one, and no other kind has one")
	case (procedure == model.RemotePrivateCall) != (q.Callee != ""):
		return nil, errors.New("callee: a private-call needs one, and no other kind has one")
	case q.Silent && !isCall, q.Urgency != "" && procedure != model.CallBackRequest:
		return nil, errors.New("silent is only for a call, and urgency only for a call-back")
	case namesGroup:
		info.RequestUri, err = s.identity(q.Group)
	case procedure == model.RemotePrivateCall:
		info.CalledParty, err = s.identity(q.Callee)
	case procedure == model.CallBackRequest:
		info.TimeOfRequest = time.Now().UTC().Format(time.RFC3339)
	}
	if isCall {
		info.NotifyRemoteUser = model.Indicate(!q.Silent)
	}
	return info, err
}

// affiliate affiliates a user to a group, or for DELETE ends that.
func (s server) affiliate(w http.ResponseWriter, r *http.Request) {
	d, ok := s.directory(w, r)
	if !ok || !s.needsVersion2(w) {
		return
	}
	group, _ := s.identity(r.PathValue("id")) // Text that is no identity gives "", which names nobody.
	user, _ := s.identity(r.PathValue("user"))
	switch config := d.Group(group); {
	case config == nil:
		fail(w, http.StatusNotFound, "there is no such group")
		return
	case d.User(user) == nil:
		fail(w, http.StatusNotFound, "there is no such user")
		return
	case r.Method == http.MethodDelete && config.Affiliates(user, nil):
		fail(w, http.StatusConflict, "the user is in the group's auto_affiliate list")
		return
	}
	var refusal error
	err := d.AffiliateAnother(r.Context(), user, &model.AuditEvent{Operator: bearerOf(r).Name}, func(a *model.Affiliation) {
		if r.Method == http.MethodDelete {
			affiliation.Remove(a, group)
		} else {
			refusal = affiliation.Add(a, user, d.Group(group), int(d.System().MaxAffiliations))
		}
	})
	switch {
	case err != nil:
		unavailable(w, err)
	case refusal != nil:
		fail(w, http.StatusConflict, refusal.Error())
	default:
		reply(w, http.StatusOK, struct{}{})
	}
}

func (s server) revokeFloor(w http.ResponseWriter, r *http.Request) {
	if !s.needsVersion2(w) {
		return
	}
	order := &model.Order{Action: model.Order_REVOKE_FLOOR, Session: SessionNamed(r.PathValue("id")), Operator: bearerOf(r).Name}
	answer, err := s.RevokeFloor(r.Context(), order)
	if !failUnlessAccepted(w, answer, err) {
		reply(w, http.StatusOK, struct{}{})
	}
}
