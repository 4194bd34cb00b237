package api

import (
	"net/http"
	"time"

	"holdfast/cluster"
	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// Acknowledgement says who has seen an emergency: the name of a token, and the dispatcher for whom that acted, if any.
type Acknowledgement struct {
	Operator string    `json:"operator"`
	User     string    `json:"user,omitempty"`
	At       time.Time `json:"at"`
}

func (e *Emergency) setAcknowledgement(r *model.EmergencyReport) {
	e.Revision, e.RaisedAt = r.Revision, map[string]time.Time{}
	for user, at := range r.RaisedAt {
		if at != 0 {
			e.RaisedAt[user] = timeOf(at)
		}
	}
	if a := r.Acknowledgement; a != nil {
		e.Acknowledged = &Acknowledgement{Operator: a.Operator, User: a.User, At: timeOf(a.At)}
	}
}

// qualifyOrder gives an order the revision and the user that its request names. If it cannot, it answers, and returns false.
func (s server) qualifyOrder(w http.ResponseWriter, r *http.Request, order *model.Order) (ok bool) {
	query := r.URL.Query()
	order.Revision = query.Get("revision")
	if query.Has("revision") && order.Revision == "" { // A script's empty variable must not lift the condition.
		fail(w, http.StatusBadRequest, "revision: it is empty; give what /v1/emergencies says, or leave it out")
		return false
	}
	// The first release would pass over the revision, and cancel whatever stands.
	if (order.Revision != "" || order.Action == model.Order_ACKNOWLEDGE) && s.Cluster().Version < cluster.Version2 {
		fail(w, http.StatusConflict, "acknowledgements and revisions need cluster version 2: upgrade every node first")
		return false
	}
	if !query.Has("user") {
		return true
	}
	var err error
	order.User, err = s.identity(query.Get("user"))
	if err != nil {
		fail(w, http.StatusBadRequest, "user: "+err.Error())
		return false
	}
	if agency.NewView(s.OwnCopy(), bearerOf(r).Agency, "", model.AidControl).User(order.User) == nil {
		fail(w, http.StatusBadRequest, "user: there is no user "+order.User)
		return false
	}
	return true
}
