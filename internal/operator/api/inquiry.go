package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/recording"
	"holdfast/internal/recording/inquiry"
)

func (s server) inquiry(w http.ResponseWriter, r *http.Request) {
	filter, err := s.recordingFilter(r.Context(), r.URL.Query())
	if err == nil && filter.Group == "" && filter.User == "" {
		err = errors.New("an inquiry needs a group or a user")
	}
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	archive, ok := s.archive(w)
	if !ok {
		return
	}
	q, err := s.gatherInquiry(r, archive, filter)
	if _, tooLarge := errors.AsType[inquiry.TooLargeError](err); tooLarge {
		fail(w, http.StatusBadRequest, err.Error())
		return
	} else if err != nil {
		unavailable(w, err)
		return
	}
	player, done, ok := s.player(w, r)
	if !ok {
		return
	}
	defer done()
	about := "an inquiry into " + describeFilter(filter)
	event := eventAbout(model.AuditEvent_LISTENED, filter, r, fmt.Sprintf("%s, with %d recordings", about, len(q.Recordings)))
	if !s.auditAccess(w, r, event) {
		return
	}
	// The trail keeps the manifest's checksum. Without that, whoever changes a file could change the manifest too.
	q.Seal = func(checksum string) error {
		return s.recordAccess(r, eventAbout(model.AuditEvent_EXPORTED, filter, r, about+", whose manifest has the SHA-256 "+checksum))
	}
	sendFile(w, "application/zip", "inquiry.zip", func(out io.Writer) error { return q.Write(connectionOf(r), out, archive, player) })
}

func (s server) gatherInquiry(r *http.Request, archive *recording.Service, f *model.RecordingFilter) (*inquiry.Inquiry, error) {
	ctx, cancel := context.WithTimeout(connectionOf(r), catchUpTimeout)
	defer cancel()
	scope := inquiry.Scope{
		Domain: s.Domain(), Group: f.Group, User: f.User, From: timeOf(f.From), To: timeOf(f.To),
		Created: time.Now().UTC().Truncate(time.Millisecond), Operator: bearerOf(r).Name,
	}
	events, err := s.Audit(ctx, audit.Filter{User: f.User, Group: f.Group, From: scope.From, To: scope.To}, false)
	if err != nil {
		return nil, fmt.Errorf("an inquiry needs a quorum, because its audit trail would be incomplete without one: %w", err)
	}
	return inquiry.New(scope, archive.Search(ctx, f, nil, recording.MaxPage), events)
}
