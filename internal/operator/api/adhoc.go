package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// These are the limits that a radio's request has too.
const (
	maxListed    = 256
	maxAdHocText = 1024
)

// AdHocCaller starts ad hoc calls and alerts, and sees them.
type AdHocCaller interface {
	// OrderAdHoc gives an order to the shard of a user's or an ad hoc group's ID.
	OrderAdHoc(ctx context.Context, key string, order *model.AdHocOrder) (*model.Report, error)
	AdHocGroups(ctx context.Context) ([]*model.AdHocReport, error)
}

// AdHocRequest asks for an ad hoc call or alert in a user's name. It has either Users or Criteria.
type AdHocRequest struct {
	From     string   `json:"from"`
	Users    []string `json:"users,omitempty"`
	Criteria string   `json:"criteria,omitempty"`
	// At takes the place of the user's last report.
	At   *Position `json:"at,omitempty"`
	Text string    `json:"text,omitempty"`
	// These are only for a call.
	Emergency     bool `json:"emergency,omitempty"`
	ImminentPeril bool `json:"imminent_peril,omitempty"`
}

// AdHocChange asks that an ad hoc group have other members.
type AdHocChange struct {
	Add      []string `json:"add,omitempty"`
	Remove   []string `json:"remove,omitempty"`
	Criteria string   `json:"criteria,omitempty"`
}

// AdHocGroup is an entry of /v1/adhoc. After a dry run it has no ID.
type AdHocGroup struct {
	ID       string    `json:"id,omitempty"`
	Creator  string    `json:"creator"`
	Since    time.Time `json:"since"`
	Criteria string    `json:"criteria,omitempty"`
	Text     string    `json:"text,omitempty"`
	// Position is the creator's.
	Position      *Position `json:"position,omitempty"`
	Members       []string  `json:"members"`
	Session       string    `json:"session,omitempty"`
	Emergency     bool      `json:"emergency"`
	ImminentPeril bool      `json:"imminent_peril"`
	Alert         bool      `json:"alert"`
	// Unnamed counts the further members that a dry run has found by criteria, and whose places the token may not see.
	Unnamed int `json:"unnamed,omitempty"`
}

// AdHocList is the answer of /v1/adhoc.
type AdHocList struct {
	Groups []AdHocGroup `json:"groups"`
}

func (s server) describeAdHoc(r *model.AdHocReport) AdHocGroup {
	g := AdHocGroup{
		ID: r.Id, Creator: r.Creator, Since: timeOf(r.CreatedAt), Criteria: r.Criteria, Text: r.AdditionalInformation, Members: list(r.Members),
		Emergency: r.Level == model.Emergency, ImminentPeril: r.Level == model.ImminentPeril, Alert: r.Alert,
	}
	if at := r.Origin; at != nil {
		g.Position = &Position{at.Latitude, at.Longitude}
	}
	if r.Session != 0 {
		g.Session = model.SessionIdentity(r.Session, s.Domain())
	}
	return g
}

func (s server) adHocGroups(w http.ResponseWriter, r *http.Request) {
	reports, err := s.AdHocGroups(r.Context())
	if err != nil {
		unavailable(w, err)
		return
	}
	slices.SortFunc(reports, func(a, b *model.AdHocReport) int {
		return cmp.Or(cmp.Compare(a.CreatedAt, b.CreatedAt), cmp.Compare(a.Id, b.Id))
	})
	groups := []AdHocGroup{}
	for _, report := range reports {
		groups = append(groups, s.describeAdHoc(report))
	}
	reply(w, http.StatusOK, AdHocList{groups})
}

func (s server) startAdHoc(method string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var q AdHocRequest
		if !readJSON(w, r, &q, "from, and users or criteria") {
			return
		}
		req, err := s.adHocMessage(method, q)
		if err != nil {
			fail(w, http.StatusBadRequest, err.Error())
			return
		}
		d := s.directoryOrCopy(r)
		if d.User(req.User) == nil {
			fail(w, http.StatusNotFound, "there is no user "+req.User)
			return
		}
		view := agency.ViewOf(d.Directory, req.User, agency.AidFor(req.RaisesDistress()))
		if s.knowsAll(w, view, req.Body.Recipients.GetUris()) {
			s.orderAdHoc(w, r, req.User, req)
		}
	}
}

// knowsAll reports whether a view has each of some users and aliases. If not, it has answered.
func (s server) knowsAll(w http.ResponseWriter, view agency.View, ids []string) bool {
	for _, id := range ids {
		if view.User(id) == nil && s.OwnCopy().Alias(id).In(view) == nil {
			fail(w, http.StatusNotFound, view.OrHidden("there is no user "+id))
			return false
		}
	}
	return true
}

// adHocMessage returns the request that the user's own radio would send.
func (s server) adHocMessage(method string, q AdHocRequest) (*model.Message, error) {
	from, fromErr := s.identity(q.From)
	users, usersErr := s.identities("users", q.Users, maxListed)
	isAlert := method == "MESSAGE"
	switch {
	case q.From == "":
		return nil, errors.New("from: it needs the user in whose name it is made")
	case fromErr != nil:
		return nil, fmt.Errorf("from: %w", fromErr)
	case usersErr != nil:
		return nil, usersErr
	case (len(users) == 0) == (q.Criteria == ""):
		return nil, errors.New("it needs either users or criteria")
	case len(q.Text) > maxAdHocText:
		return nil, fmt.Errorf("text: it has %d bytes, and may have %d", len(q.Text), maxAdHocText)
	case q.Emergency && q.ImminentPeril, isAlert && (q.Emergency || q.ImminentPeril):
		return nil, errors.New("a call has at most one of emergency and imminent_peril, and an alert has neither")
	case q.At != nil && (math.Abs(q.At.Latitude) > 90 || math.Abs(q.At.Longitude) > 180):
		return nil, errors.New("at: a latitude is from -90 to 90 degrees, and a longitude from -180 to 180")
	}
	ifTrue := map[bool]model.Indication{true: model.True}
	req := &model.Message{Method: method, User: from, Body: &model.Body{Recipients: &model.ResourceList{Uris: users}, Info: &model.Info{
		AdHoc: true, Criteria: q.Criteria, AdditionalInformation: q.Text,
		Emergency: ifTrue[q.Emergency], ImminentPeril: ifTrue[q.ImminentPeril], Alert: ifTrue[isAlert],
	}}}
	if q.At != nil {
		req.Position = &model.Position{Latitude: q.At.Latitude, Longitude: q.At.Longitude}
	}
	return req, nil
}

// identities makes a list canonical. key names it in an error.
func (s server) identities(key string, texts []string, most int) (ids []string, _ error) {
	if len(texts) > most {
		return nil, fmt.Errorf("%s: it has %d entries, and may have %d", key, len(texts), most)
	}
	for _, text := range texts {
		id, err := s.identity(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
		ids = append(ids, id)
	}
	return ids, nil
}

func (s server) changeAdHoc(w http.ResponseWriter, r *http.Request) {
	var q AdHocChange
	if !readJSON(w, r, &q, "add, remove or criteria") {
		return
	}
	added, addErr := s.identities("add", q.Add, maxListed)
	removed, removeErr := s.identities("remove", q.Remove, maxListed)
	if err := cmp.Or(addErr, removeErr); err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	id, _ := s.identity(r.PathValue("id")) // Text that is no identity gives "".
	if !model.IsAdHocGroup(id) {
		fail(w, http.StatusNotFound, "that is not the ID of an ad hoc group")
		return
	}
	d, own := s.directoryOrCopy(r).Directory, bearerOf(r).Agency
	if !s.knowsAll(w, agency.NewView(d, own, "", model.AidCall), added) ||
		!s.knowsAll(w, agency.NewView(d, own, "", model.AidEmergency), removed) {
		return
	}
	change := &model.Body{Info: &model.Info{Criteria: q.Criteria}, Recipients: &model.ResourceList{Invited: added, Released: removed}}
	s.orderAdHoc(w, r, id, &model.Message{Group: id, Body: change})
}

func (s server) orderAdHoc(w http.ResponseWriter, r *http.Request, key string, req *model.Message) {
	if !s.needsVersion2(w) {
		return
	}
	submission := &model.Submission{Request: req, Operator: bearerOf(r).Name, Name: uuid.NewString()}
	report, err := s.OrderAdHoc(r.Context(), key, &model.AdHocOrder{Submission: submission, DryRun: isTrue(r, "dry_run")})
	if answer := report.GetSubmitted(); isAboutParticipants(answer.GetCause()) {
		answer.Status = http.StatusConflict
	}
	if failUnlessAccepted(w, report.GetSubmitted(), err) {
		return
	}
	g := s.describeAdHoc(report.AdHocGroups[0])
	if isTrue(r, "dry_run") && g.Criteria != "" { // It leaves no trace, so a few circles would locate another agency's user in secret.
		d := scopedDirectory{s.OwnCopy(), agency.ScopeOf(s.OwnCopy().System(), bearerOf(r).Agency, model.AidSee)}
		named := slices.DeleteFunc(slices.Clone(g.Members), func(user string) bool { return !d.coversUser(user) })
		g.Members, g.Unnamed = named, len(g.Members)-len(named)
	}
	reply(w, http.StatusOK, g)
}

// isAboutParticipants finds the warnings that have 403 in SIP, and would read as a matter of rights in HTTP.
func isAboutParticipants(cause string) bool {
	number, _, _ := strings.Cut(cause, " ")
	return number == "145" || number == "187" || number == "189"
}
