package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
	"holdfast/internal/recording"
)

const (
	maxHolds  = 1000
	maxReason = 500 // Bytes.
)

// Hold is an entry of /v1/holds.
type Hold struct {
	Name    string    `json:"name"`
	Group   string    `json:"group,omitempty"`
	User    string    `json:"user,omitempty"`
	From    time.Time `json:"from"`
	To      time.Time `json:"to"`
	Reason  string    `json:"reason,omitempty"`
	Creator string    `json:"creator"`
	Created time.Time `json:"created"`
	// Agency is that of the token that made it. It then keeps only what that agency is a party to.
	Agency string `json:"agency,omitempty"`
}

// NewHold is the answer to a HoldRequest. It has what would show a slip in the request.
type NewHold struct {
	Hold
	// Recordings counts those that it covers now, up to recording.MaxPage.
	Recordings int `json:"recordings"`
	// NotProvisioned has its group or user if there is none such. That is no error, since one that was deleted may have recordings.
	NotProvisioned []string `json:"not_provisioned"`
	MissingNodes   []string `json:"missing_nodes"`
}

// HoldRequest asks for a hold. Its times are written as for a search, and To is the present if it is empty.
type HoldRequest struct {
	Group  string `json:"group,omitempty"`
	User   string `json:"user,omitempty"`
	From   string `json:"from"`
	To     string `json:"to,omitempty"`
	Reason string `json:"reason,omitempty"`
}

func describeHold(h *model.Hold) Hold {
	f := h.Filter
	return Hold{h.Name, f.Group, f.User, timeOf(f.From), timeOf(f.To), h.Reason, h.Creator, timeOf(h.Created), h.Agency}
}

// describeFilter is for the audit trail.
func describeFilter(f *model.RecordingFilter) string {
	words := strings.Fields(cmp.Or(f.Group+f.User, "everything"))
	if f.Group != "" && f.User != "" {
		words = []string{f.User, "in", f.Group}
	}
	if f.From != 0 {
		words = append(words, "from", timeOf(f.From).Format(time.RFC3339))
	}
	if f.To != 0 {
		words = append(words, "to", timeOf(f.To).Format(time.RFC3339))
	}
	return strings.Join(words, " ")
}

func eventAbout(kind model.AuditEvent_Kind, f *model.RecordingFilter, r *http.Request, detail string) *model.AuditEvent {
	bearer := bearerOf(r)
	return &model.AuditEvent{
		Kind: kind, Operator: bearer.Name, Group: f.Group, Others: strings.Fields(f.User), Detail: detail,
		Parties: agency.With(nil, bearer.Agency),
	}
}

func (s server) holds(w http.ResponseWriter, r *http.Request) {
	if d, ok := s.directory(w, r); ok {
		holds := []Hold{}
		for _, h := range d.RecordingHolds() {
			holds = append(holds, describeHold(h))
		}
		reply(w, http.StatusOK, map[string][]Hold{"holds": holds})
	}
}

func (s server) putHold(w http.ResponseWriter, r *http.Request) {
	h, err := s.newHold(r.Context(), r.PathValue("name"), json.NewDecoder(http.MaxBytesReader(w, r.Body, 8<<10)))
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	archive, ok := s.archive(w)
	if !ok {
		return
	}
	d, ok := s.directory(w, r)
	if !ok {
		return
	}
	if len(d.Directory.RecordingHolds()) >= maxHolds {
		fail(w, http.StatusConflict, fmt.Sprintf("there are %d holds already: release some", maxHolds))
		return
	}
	h.Creator, h.Agency = bearerOf(r).Name, bearerOf(r).Agency
	detail := strings.TrimSuffix(fmt.Sprintf("made the hold %s, of %s: %s", h.Name, describeFilter(h.Filter), h.Reason), ": ")
	switch added, err := d.AddHold(r.Context(), h, eventAbout(model.AuditEvent_PROVISIONED, h.Filter, r, detail)); {
	case err != nil:
		unavailable(w, err)
	case !added: // To replace it could let go of what it keeps.
		fail(w, http.StatusConflict, "there is a hold named "+h.Name+" already: make another, and then release that one")
	default:
		ctx, cancel := context.WithTimeout(connectionOf(r), searchTimeout)
		defer cancel()
		page := archive.Search(ctx, h.Filter, nil, recording.MaxPage)
		reply(w, http.StatusOK, NewHold{describeHold(h), len(page.Recordings), notProvisioned(d, h.Filter), list(page.Missing)})
	}
}

func notProvisioned(d scopedDirectory, f *model.RecordingFilter) []string {
	unknown := []string{}
	if f.Group != "" && d.Group(f.Group) == nil {
		unknown = append(unknown, f.Group)
	}
	if f.User != "" && d.User(f.User) == nil && d.Partner(f.User) == nil {
		unknown = append(unknown, f.User)
	}
	return unknown
}

func (s server) newHold(ctx context.Context, name string, body *json.Decoder) (*model.Hold, error) {
	var q HoldRequest
	body.DisallowUnknownFields()
	switch err := body.Decode(&q); {
	case err != nil:
		return nil, fmt.Errorf("the body must be JSON with from, and perhaps to, group, user and reason: %w", err)
	case !tokenName.MatchString(name):
		return nil, errors.New("the name of a hold is " + nameRule)
	case q.From == "":
		return nil, errors.New("from: a hold needs the time at which it begins")
	case len(q.Reason) > maxReason:
		return nil, fmt.Errorf("reason: it is longer than %d bytes", maxReason)
	}
	filter, err := s.recordingFilter(ctx, url.Values{"group": {q.Group}, "user": {q.User}, "from": {q.From}, "to": {cmp.Or(q.To, "0s")}})
	return &model.Hold{Name: name, Filter: filter, Reason: q.Reason, Created: time.Now().UnixMilli()}, err
}

func (s server) releaseHold(w http.ResponseWriter, r *http.Request) {
	d, ok := s.directory(w, r)
	if !ok {
		return
	}
	holds, name := d.RecordingHolds(), r.PathValue("name")
	i := slices.IndexFunc(holds, func(h *model.Hold) bool { return h.Name == name })
	var err error
	if i >= 0 {
		err = d.DeleteHold(r.Context(), name, eventAbout(model.AuditEvent_PROVISIONED, holds[i].Filter, r, "released the hold "+name))
	}
	replyEnded(w, i >= 0, err, "there is no such hold")
}
