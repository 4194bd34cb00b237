package api

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
	"holdfast/internal/recording"
)

const (
	defaultRecordings = 1000
	// searchTimeout allows for both rounds of a search to wait for a node that hangs.
	searchTimeout = 8 * time.Second
)

// Archivist has the recordings.
type Archivist interface {
	Recordings() (*recording.Service, error)
	// AwaitPlayer waits for one of the node's few places for decoding.
	AwaitPlayer(ctx context.Context) (_ *recording.Player, done func(), _ error)
	// RecordAccess commits an event to the audit trail.
	RecordAccess(ctx context.Context, e *model.AuditEvent) error
	// LogRefusedAccess logs a request for voice by a token that may not listen.
	LogRefusedAccess(token, path, remote string)
}

// RecordingList is the answer of /v1/recordings.
type RecordingList struct {
	Recordings []recording.Description `json:"recordings"`
	// Before is for the next search, if there are earlier recordings.
	Before       string   `json:"before,omitempty"`
	MissingNodes []string `json:"missing_nodes"`
}

// recordingFilter takes a parameter that is empty as one that is left out.
func (s server) recordingFilter(ctx context.Context, query url.Values) (*model.RecordingFilter, error) {
	query = maps.Clone(query)
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	chosen, err := s.auditFilter(query)
	if err != nil {
		return nil, err
	}
	f := &model.RecordingFilter{Group: chosen.Group, User: chosen.User, Agencies: scopeOf(ctx)}
	if !chosen.From.IsZero() {
		f.From = chosen.From.UnixMilli()
	}
	if !chosen.To.IsZero() {
		f.To = max(1, chosen.To.UnixMilli())
	}
	if f.To != 0 && f.To <= f.From {
		return nil, errors.New("to: it must be later than from")
	}
	if query.Has("emergency") {
		f.Emergency = new(query.Get("emergency") == "true")
	}
	return f, nil
}

// archive answers 503 if there can be no recordings yet.
func (s server) archive(w http.ResponseWriter) (_ *recording.Service, ok bool) {
	archive, err := s.Recordings()
	if err != nil {
		unavailable(w, err)
	}
	return archive, err == nil
}

func (s server) recordings(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	filter, err := s.recordingFilter(r.Context(), query)
	limit, _ := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(defaultRecordings))) // Text that is no number gives 0.
	if err == nil && (limit < 1 || limit > recording.MaxPage) {
		err = fmt.Errorf("limit: write a number from 1 to %d", recording.MaxPage)
	}
	var before *recording.ID
	if err == nil && query.Get("before") != "" {
		before = new(recording.ID)
		*before, err = recording.ParseID(query.Get("before"))
	}
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	archive, ok := s.archive(w)
	if !ok {
		return
	}
	ctx, cancel := context.WithTimeout(connectionOf(r), searchTimeout)
	defer cancel()
	page := archive.Search(ctx, filter, before, limit)
	answer := RecordingList{Recordings: []recording.Description{}, MissingNodes: list(page.Missing)}
	for _, each := range page.Recordings {
		answer.Recordings = append(answer.Recordings, each.Describe(s.Domain()))
	}
	if page.Before != nil {
		answer.Before = page.Before.String()
	}
	reply(w, http.StatusOK, answer)
}

type recordingHandler func(http.ResponseWriter, *http.Request, *recording.Service, *recording.Recording)

func (s server) withRecording(serve recordingHandler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id, err := recording.ParseID(r.PathValue("id"))
		if err != nil {
			fail(w, http.StatusNotFound, "there is no such recording: "+err.Error())
			return
		}
		archive, ok := s.archive(w)
		if !ok {
			return
		}
		switch page := archive.Get(r.Context(), id); {
		case len(page.Recordings) > 0 && scopeOf(r.Context()).Covers(page.Recordings[0].Parties...):
			serve(w, r, archive, page.Recordings[0])
		case len(page.Missing) > 1:
			unavailable(w, fmt.Errorf("the nodes that answer do not have that recording, and %v do not answer", page.Missing))
		default:
			fail(w, http.StatusNotFound, "there is no such recording, or it has passed its retention")
		}
	}
}

func (s server) recording(w http.ResponseWriter, _ *http.Request, _ *recording.Service, rec *recording.Recording) {
	reply(w, http.StatusOK, rec.Describe(s.Domain()))
}

func (s server) audio(w http.ResponseWriter, r *http.Request, _ *recording.Service, rec *recording.Recording) {
	if rec.End.Sub(rec.Start) > recording.MaxAudio {
		fail(w, http.StatusConflict, fmt.Sprintf("the recording is longer than %v: ask /v1/inquiry for a part of it", recording.MaxAudio))
		return
	}
	player, done, ok := s.player(w, r)
	if !ok {
		return
	}
	defer done()
	if why := player.WhyNot(rec); why != "" {
		fail(w, http.StatusConflict, "the recording cannot be played: "+why+". Its packets can be saved as they came")
		return
	}
	if !s.auditAccess(w, r, listened(rec, "the audio")) {
		return
	}
	all := []*recording.Recording{rec}
	w.Header().Set("Content-Length", strconv.FormatInt(recording.WAVSize(all, rec.Start, rec.End), 10))
	sendFile(w, "audio/wav", rec.ID.String()+".wav", func(out io.Writer) error {
		return player.WriteWAV(connectionOf(r), out, all, rec.Start, rec.End)
	})
}

func (s server) packets(w http.ResponseWriter, r *http.Request, archive *recording.Service, rec *recording.Recording) {
	if s.auditAccess(w, r, listened(rec, "the packets")) {
		sendFile(w, "application/vnd.tcpdump.pcap", rec.ID.String()+".pcap", func(out io.Writer) error {
			return archive.WriteCapture(connectionOf(r), out, rec)
		})
	}
}

func listened(rec *recording.Recording, what string) *model.AuditEvent {
	e := &model.AuditEvent{
		Kind: model.AuditEvent_LISTENED, Others: []string{rec.Talker}, Group: rec.Group, Session: rec.Session,
		Detail: what + " of the recording " + rec.ID.String(), Parties: rec.Parties,
	}
	if rec.Peer != "" {
		e.Others = append(e.Others, rec.Peer)
	}
	return e
}

// player answers 503 if none comes free in time.
func (s server) player(w http.ResponseWriter, r *http.Request) (_ *recording.Player, done func(), ok bool) {
	ctx, cancel := context.WithTimeout(connectionOf(r), queryTimeout)
	defer cancel()
	player, done, err := s.AwaitPlayer(ctx)
	if err != nil {
		unavailable(w, errors.New("this node is decoding as many recordings as it may at once: try again, or use another node"))
	}
	return player, done, err == nil
}

// auditAccess answers 503 if it cannot commit the event, because nobody may listen unseen.
func (s server) auditAccess(w http.ResponseWriter, r *http.Request, e *model.AuditEvent) (ok bool) {
	err := s.recordAccess(r, e)
	if err != nil {
		unavailable(w, fmt.Errorf("listening is audited, and the audit trail cannot be written: %w", err))
	}
	return err == nil
}

func (s server) recordAccess(r *http.Request, e *model.AuditEvent) error {
	ctx, cancel := context.WithTimeout(connectionOf(r), queryTimeout)
	defer cancel()
	e.Operator, e.Parties = bearerOf(r).Name, agency.With(e.Parties, bearerOf(r).Agency)
	return s.RecordAccess(ctx, e)
}

// sendFile answers 503 if the file fails before its first bytes have left. Later it breaks the connection,
// so that the client cannot take a part for the whole.
func sendFile(w http.ResponseWriter, contentType, name string, write func(io.Writer) error) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Disposition", `attachment; filename="`+name+`"`)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	sent := &progressWriter{w: w}
	out := bufio.NewWriterSize(sent, 256<<10)
	err := write(out)
	if err == nil {
		err = out.Flush()
	}
	if err != nil && sent.begun {
		panic(http.ErrAbortHandler)
	}
	if err != nil {
		w.Header().Del("Content-Length")
		w.Header().Del("Content-Disposition")
		unavailable(w, err)
	}
}

// progressWriter lets an answer take any time, as long as its client keeps reading.
type progressWriter struct {
	w     http.ResponseWriter
	begun bool
}

func (p *progressWriter) Write(data []byte) (int, error) {
	control := http.NewResponseController(p.w)
	if !p.begun {
		_ = control.SetReadDeadline(time.Time{}) // If this fails, the default holds.
	}
	p.begun = true
	_ = control.SetWriteDeadline(time.Now().Add(stallTimeout))
	return p.w.Write(data)
}
