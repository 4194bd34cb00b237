package api

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

// Dispatcher sees and ends emergencies and calls.
type Dispatcher interface {
	Sessions(ctx context.Context) ([]*model.SessionReport, error)
	Emergencies(ctx context.Context) ([]*model.EmergencyReport, error)
	// Known returns the sessions, or else the emergencies, that can be learned of now, and the shards that have not answered.
	Known(ctx context.Context, emergencies bool) (_ *model.Report, missing []int)
	ShardOfSession(id uint64) int
	// Order reports whether there was anything to end.
	Order(ctx context.Context, order *model.Order) (bool, error)
}

// Session is an entry of /v1/sessions.
type Session struct {
	Identity      string   `json:"identity"`
	Type          string   `json:"type"`
	Group         string   `json:"group"`
	Node          string   `json:"node"`
	Emergency     bool     `json:"emergency"`
	ImminentPeril bool     `json:"imminent_peril"`
	Participants  []string `json:"participants"`
	Talker        string   `json:"talker"`
	// Stale says that the call's shard has no leader, so that all but Talker is as it was when the shard lost it.
	Stale bool `json:"stale,omitempty"`
}

func (s server) sessions(w http.ResponseWriter, r *http.Request) {
	all, missing, ok := s.gather(w, r, false)
	if !ok {
		return
	}
	reports := all.Sessions
	sessions := make([]Session, len(reports))
	for i, r := range reports {
		sessions[i] = s.describeSession(r)
		sessions[i].Stale = !model.IsIsolated(r.Id) && slices.Contains(missing, s.ShardOfSession(r.Id))
	}
	replyGathered(w, r, "sessions", sessions, missing)
}

// gather asks all shards for their sessions, or else their emergencies. Unless the request takes a part, it answers 503 if one is missing.
func (s server) gather(w http.ResponseWriter, r *http.Request, emergencies bool) (all *model.Report, missing []int, ok bool) {
	all = &model.Report{}
	var err error
	switch {
	case isTrue(r, "partial"):
		all, missing = s.Known(r.Context(), emergencies)
	case emergencies:
		all.Emergencies, err = s.Emergencies(r.Context())
	default:
		all.Sessions, err = s.Sessions(r.Context())
	}
	if err != nil {
		unavailable(w, fmt.Errorf("%w; with partial=true this node answers with what it knows", err))
	}
	return all, missing, err == nil
}

func replyGathered(w http.ResponseWriter, r *http.Request, key string, entries any, missing []int) {
	answer := map[string]any{key: entries}
	if isTrue(r, "partial") {
		answer["missing_shards"] = list(missing)
	}
	reply(w, http.StatusOK, answer)
}

func (s server) describeSession(r *model.SessionReport) Session {
	return Session{
		Identity: model.SessionIdentity(r.Id, s.Domain()), Type: r.Type, Group: r.Group, Node: r.Node,
		Emergency: r.Level == model.Emergency, ImminentPeril: r.Level == model.ImminentPeril,
		Participants: list(r.Participants), Talker: r.Talker,
	}
}

// Emergency is an entry of /v1/emergencies: a group's state, or a private call's.
type Emergency struct {
	Group   string `json:"group,omitempty"`
	Session string `json:"session,omitempty"`
	// Level is emergency, imminent-peril, or alert where only alerts stand.
	Level  string     `json:"level"`
	By     string     `json:"by,omitempty"`
	Since  *time.Time `json:"since,omitempty"`
	Users  []string   `json:"users"`
	Alerts []string   `json:"alerts"`
	// Reached counts the other users whose own device has confirmed that it was told. CannotHear
	// lists those among them who get no voice, and Unreached the affiliated users who have not confirmed.
	Reached    int      `json:"reached"`
	CannotHear []string `json:"cannot_hear"`
	Unreached  []string `json:"unreached"`
	// These two are an ad hoc group's.
	Criteria string `json:"criteria,omitempty"`
	Text     string `json:"text,omitempty"`
	// Positions has where each user was when it raised its distress. Position is that of By, or else of the first alert.
	Position  *audit.Position            `json:"position,omitempty"`
	Positions map[string]*audit.Position `json:"positions,omitempty"`
	// RaisedAt has when each user last raised its distress. Revision differs after each new raise, and an order can demand it.
	RaisedAt map[string]time.Time `json:"raised_at,omitempty"`
	Revision string               `json:"revision,omitempty"`
	// Acknowledged is absent until somebody has acknowledged the latest raise.
	Acknowledged *Acknowledgement `json:"acknowledged,omitempty"`
}

var levelNames = map[model.Level]string{model.Normal: "alert", model.ImminentPeril: "imminent-peril", model.Emergency: "emergency"}

func (s server) emergencies(w http.ResponseWriter, r *http.Request) {
	known, missing, ok := s.gather(w, r, true)
	if !ok {
		return
	}
	reports := known.Emergencies
	slices.SortStableFunc(reports, func(a, b *model.EmergencyReport) int {
		return cmp.Or(cmp.Compare(b.Level, a.Level), cmp.Compare(a.Since, b.Since))
	})
	all, acknowledges := make([]Emergency, len(reports)), s.Cluster().Version >= cluster.Version2
	for i, r := range reports {
		all[i] = Emergency{
			Group: r.Group, Level: levelNames[r.Level], By: r.By, Users: list(r.Users), Alerts: list(r.Alerts), Reached: int(r.Reached),
			CannotHear: list(r.CannotHear), Unreached: list(r.Unreached), Criteria: r.Criteria, Text: r.AdditionalInformation,
		}
		all[i].setPositions(r)
		if acknowledges {
			all[i].setAcknowledgement(r)
		}
		if r.Session != 0 {
			all[i].Session = model.SessionIdentity(r.Session, s.Domain())
		}
		if r.Since != 0 {
			all[i].Since = new(timeOf(r.Since))
		}
	}
	replyGathered(w, r, "emergencies", all, missing)
}

func (e *Emergency) setPositions(r *model.EmergencyReport) {
	e.Positions = map[string]*audit.Position{}
	for user, at := range r.Positions {
		e.Positions[user] = audit.PositionOf(at)
	}
	e.Position = e.Positions[r.By]
	if r.By == "" && len(r.Alerts) > 0 {
		e.Position = e.Positions[r.Alerts[0]]
	}
}

// SessionNamed takes a whole session identity, one without its scheme or host, or only its digits. Anything else gives 0.
func SessionNamed(id string) uint64 {
	return cmp.Or(model.SessionIn(id), model.SessionIn(":"+id), model.ParseID(id))
}

func sessionOrder(action model.Order_Action) func(string) *model.Order {
	return func(id string) *model.Order {
		return &model.Order{Action: action, Session: SessionNamed(id)}
	}
}

func (s server) groupOrder(action model.Order_Action) func(string) *model.Order {
	return func(id string) *model.Order {
		group, _ := s.identity(id) // Text that is no identity gives "", which names no group.
		return &model.Order{Action: action, Group: group}
	}
}

func (s server) orderHandler(missing string, orderFor func(id string) *model.Order) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		order := orderFor(r.PathValue("id"))
		order.Operator = bearerOf(r).Name
		if !s.qualifyOrder(w, r, order) {
			return
		}
		done, err := s.Order(r.Context(), order)
		if err == nil && !done && order.Revision != "" {
			fail(w, http.StatusPreconditionFailed, "nothing was changed: that emergency has ended, or somebody has raised another since")
			return
		}
		cause := missing
		if d := scoped(r.Context(), s.OwnCopy()); !done && d.Group(order.Group) != nil {
			if patch := d.RegroupOf(order.Group); patch != nil && !d.hidesGroup(patch) {
				cause += "; it is patched into " + patch.Id + ", which has any distress of its members"
			}
		}
		replyEnded(w, done, err, cause)
	}
}

// replyEnded answers a request to end something, which may not have been there.
func replyEnded(w http.ResponseWriter, done bool, err error, missing string) {
	switch {
	case err != nil:
		unavailable(w, err)
	case !done:
		fail(w, http.StatusNotFound, missing)
	default:
		reply(w, http.StatusOK, struct{}{})
	}
}
