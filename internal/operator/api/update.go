package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strconv"
	"time"

	"holdfast/internal/directory"
	"holdfast/internal/operator/provision"
	"holdfast/internal/platform/pace"
)

const (
	updateTimeout = 90 * time.Second
	// partsTimeout is updateTimeout for a change that is stored in parts.
	partsTimeout = 30 * time.Minute
	// LongTransferTimeout bounds an export, and the whole request of a change in parts.
	LongTransferTimeout = time.Hour
	maxUpload           = 256 << 20 // Bytes, of a backup or of a file with those that it names.
	// maxChanges and maxFaults are how many one answer lists.
	maxChanges = 10_000
	maxFaults  = 100
	// ProgressHeader is that of the 102 responses which progress=true asks for.
	ProgressHeader = "Holdfast-Progress"
)

// Outcome is the answer of every route that changes the provisioning.
type Outcome struct {
	DryRun   bool               `json:"dry_run"`
	Changed  int                `json:"changed"`
	Counts   map[string]int     `json:"counts"` // By action.
	Changes  []provision.Change `json:"changes"`
	Warnings []string           `json:"warnings"`
	// Risks are those of the warnings that are worth a question before the change is made.
	Risks []string `json:"risks,omitempty"`
}

func progressOf(w http.ResponseWriter, r *http.Request) func(string) {
	wanted := isTrue(r, "progress")
	return func(stage string) {
		if wanted {
			w.Header().Set(ProgressHeader, stage)
			w.WriteHeader(http.StatusProcessing)
			w.Header().Del(ProgressHeader)
		}
	}
}

// update applies an edit to the directory, and answers with the difference. means names the route in the audit trail.
func (s server) update(w http.ResponseWriter, r *http.Request, means string, edit provision.Edit) {
	d, ok := s.directory(w, r)
	if !ok {
		return
	}
	var before *provision.Running
	noteAndEdit := func(current *provision.Running) (*provision.Edited, []string, error) {
		before = current
		return edit(current)
	}
	a := directory.Update{
		Edit: noteAndEdit, Operator: bearerOf(r).Name, Agency: bearerOf(r).Agency, Means: means,
		Permit: func(changes []provision.Change) error { return bearerOf(r).mayChange(changes, d.UserAgency) },
		DryRun: isTrue(r, "dry_run"), InParts: isTrue(r, "in_parts"), Progress: progressOf(w, r),
	}
	timeout := updateTimeout
	if a.InParts {
		timeout = partsTimeout
	}
	ctx, cancel := context.WithTimeout(connectionOf(r), timeout)
	defer cancel()
	changes, warnings, err := d.Update(ctx, a)
	switch faulty, isFaulty := errors.AsType[*provision.Error](err); {
	case errors.Is(err, errForbidden) && len(changes) == 0:
		fail(w, http.StatusForbidden, err.Error())
	case err != nil && a.InParts && (len(changes) > 0 || !isFaulty):
		unavailable(w, fmt.Errorf("%w; at least %d changes were stored, so send the file again to finish", err, len(changes)))
	case isFaulty:
		more := ""
		if n := len(faulty.Faults) - maxFaults; n > 0 {
			faulty.Faults, more = faulty.Faults[:maxFaults], "\nand "+strconv.Itoa(n)+" more faults"
		}
		fail(w, http.StatusUnprocessableEntity, faulty.Error()+more)
	case errors.Is(err, provision.ErrMissing):
		fail(w, http.StatusNotFound, err.Error())
	case errors.Is(err, directory.ErrTooLarge):
		fail(w, http.StatusRequestEntityTooLarge, err.Error())
	case err != nil:
		unavailable(w, fmt.Errorf("%w; either all was changed or nothing, and it is safe to ask again", err))
	default:
		if !a.DryRun { // So that the change holds at whichever node a radio turns to next.
			waiting, cancel := context.WithTimeout(ctx, queryTimeout)
			defer cancel()
			s.AwaitAllNodes(waiting)
		}
		o := Outcome{a.DryRun, len(changes), map[string]int{}, list(changes[:min(len(changes), maxChanges)]), list(warnings), nil}
		if r.Method != http.MethodPatch { // A PATCH names each key that it changes, so it does none of these by accident.
			o.Risks = provision.Risks(changes)
		}
		o.Risks = append(o.Risks, provision.AgencyRisks(before, changes)...)
		for _, risk := range o.Risks {
			o.Warnings = append(o.Warnings, "warning: "+risk)
		}
		for _, c := range changes {
			o.Counts[c.Action]++
		}
		reply(w, http.StatusOK, o)
	}
}

// ifInScope makes an edit of one record fail as if that were missing, if it is outside the request's scope.
func (s server) ifInScope(r *http.Request, c provision.Collection, id string, edit provision.Edit) provision.Edit {
	return func(current *provision.Running) (*provision.Edited, []string, error) {
		if d := scoped(r.Context(), s.OwnCopy()); d.scope != nil && c.Find(d.Running(), id) == nil {
			return nil, nil, fmt.Errorf("%w %s %s", provision.ErrMissing, c.Noun, id)
		}
		return edit(current)
	}
}

// readBody sends the error response itself if the body cannot be read.
func readBody(w http.ResponseWriter, r *http.Request, limit int64) (_ []byte, ok bool) {
	body, err := pace.ReadAll(upload(http.MaxBytesReader(w, r.Body, limit)))
	return body, checkUpload(w, err)
}

// checkUpload reports whether the body was read whole. If not, it has sent the error response.
func checkUpload(w http.ResponseWriter, err error) bool {
	if large, ok := errors.AsType[*http.MaxBytesError](err); ok {
		fail(w, http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than %d MiB", large.Limit>>20))
	} else if errors.Is(err, errShortOfMemory) {
		fail(w, http.StatusRequestEntityTooLarge, errShortOfMemory.Error())
	} else if err != nil {
		fail(w, http.StatusBadRequest, "the body cannot be read: "+err.Error())
	}
	return err == nil
}

// fileName is what faults call the body.
func fileName(r *http.Request) string { return cmp.Or(r.URL.Query().Get("name"), "body") }

// apply takes the file alone, or a form whose first part is the file, and whose others are named as it names them.
func (s server) apply(w http.ResponseWriter, r *http.Request) {
	if own := bearerOf(r).Agency; own != "" && isTrue(r, "prune") {
		fail(w, http.StatusForbidden, "prune deletes from the whole system, and the token belongs to the agency "+own)
		return
	}
	limit, read := int64(maxUpload), provision.File
	if isTrue(r, "in_parts") {
		limit, read = maxUpload+provision.MaxLargeFileSize, provision.LargeFile
		allowLongTransfer(w)
	}
	r.Body = upload(http.MaxBytesReader(w, r.Body, limit))
	if file, attachments, err := readFiles(r); checkUpload(w, err) {
		s.update(w, r, "apply", read(fileName(r), file, attachments, isTrue(r, "prune")))
	}
}

// allowLongTransfer lifts the server's usual deadlines. If that fails, they hold.
func allowLongTransfer(w http.ResponseWriter) {
	controller, deadline := http.NewResponseController(w), time.Now().Add(LongTransferTimeout)
	_, _ = controller.SetReadDeadline(deadline), controller.SetWriteDeadline(deadline)
}

func readFiles(r *http.Request) (file []byte, attachments map[string][]byte, err error) {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "multipart/form-data" {
		file, err = pace.ReadAll(r.Body)
		return file, nil, err
	}
	parts, err := r.MultipartReader()
	for attachments = map[string][]byte{}; err == nil; {
		part, failure := parts.NextPart()
		switch {
		case failure == io.EOF: // A wrapped one says that the body broke off.
			return file, attachments, nil
		case failure != nil:
			err = failure
		case file == nil:
			file, err = pace.ReadAll(part)
		default:
			attachments[part.FormName()], err = pace.ReadAll(part)
		}
	}
	return nil, nil, err
}

func (s server) importUsers(w http.ResponseWriter, r *http.Request) {
	if isTrue(r, "in_parts") {
		allowLongTransfer(w)
	}
	if body, ok := readBody(w, r, provision.MaxFileSize); ok {
		s.update(w, r, "import", provision.ImportUsers(fileName(r), body, progressOf(w, r)))
	}
}

func (s server) export(w http.ResponseWriter, r *http.Request) {
	if d, ok := s.directory(w, r); ok {
		allowLongTransfer(w)
		w.Header().Set("Content-Type", "application/yaml")
		_ = provision.Export(w, d.owned(bearerOf(r).Agency)) // It fails only if the client has gone.
	}
}

func (s server) membership(w http.ResponseWriter, r *http.Request) {
	group, badGroup := s.identity(r.PathValue("id"))
	user, badUser := s.identity(r.PathValue("user"))
	if err := cmp.Or(badGroup, badUser); err != nil {
		fail(w, http.StatusNotFound, err.Error())
		return
	}
	edit := s.ifInScope(r, provision.Users, user, provision.Membership(group, user, r.Method == http.MethodPut))
	s.update(w, r, "api", s.ifInScope(r, provision.Groups, group, edit))
}
