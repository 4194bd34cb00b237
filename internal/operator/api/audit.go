package api

import (
	"context"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strings"
	"time"

	"holdfast/internal/operator/audit"
)

const (
	// catchUpTimeout is for a new node, which must fetch the whole trail first.
	catchUpTimeout = 90 * time.Second
	exportTimeout  = time.Hour
)

// Auditor has the audit trail.
type Auditor interface {
	// Audit first fetches all that is committed, unless local is set.
	Audit(ctx context.Context, f audit.Filter, local bool) (iter.Seq2[audit.Entry, error], error)
	// AuditFiles returns the node's trail, once that has all that is committed.
	AuditFiles(ctx context.Context) (*audit.Store, error)
}

func (s server) audit(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	filter, err := s.auditFilter(query)
	write, contentType := audit.WriteJSON, "application/json"
	switch format := query.Get("format"); {
	case format == "csv":
		write, contentType = audit.WriteCSV, "text/csv; charset=utf-8"
	case format != "" && format != "json":
		err = fmt.Errorf("format: %q is not json or csv", format)
	}
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	ctx, cancel := context.WithTimeout(connectionOf(r), catchUpTimeout)
	defer cancel()
	entries, err := s.Audit(ctx, filter, isTrue(r, "local"))
	if err != nil {
		unavailable(w, fmt.Errorf("%w; with local=true, or 'holdfast audit --local', this node exports what it has", err))
		return
	}
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(exportTimeout)) // If this fails, the default holds.
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if err := write(w, entries); err != nil {
		fmt.Fprintln(w, "\nThe export is incomplete:", err)
		_ = http.NewResponseController(w).Flush() // The client may have gone.
		panic(http.ErrAbortHandler)               // This breaks the connection, so that the client cannot take a part for the whole.
	}
}

func (s server) backupAudit(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(connectionOf(r), catchUpTimeout)
	defer cancel()
	store, err := s.AuditFiles(ctx)
	if err != nil {
		unavailable(w, err)
		return
	}
	sendFile(w, "application/gzip", "holdfast.audit", func(out io.Writer) error { return audit.WriteArchive(out, store) })
}

func (s server) auditFilter(query url.Values) (f audit.Filter, err error) {
	for key, id := range map[string]*string{"user": &f.User, "group": &f.Group} {
		if query.Has(key) {
			*id, err = s.identity(query.Get(key))
			if err != nil {
				return f, fmt.Errorf("%s: %w", key, err)
			}
		}
	}
	for key, at := range map[string]*time.Time{"from": &f.From, "to": &f.To} {
		if query.Has(key) {
			*at, err = parseTime(query.Get(key))
			if err != nil {
				return f, fmt.Errorf("%s: %w", key, err)
			}
		}
	}
	for name := range strings.FieldsFuncSeq(query.Get("kind"), func(r rune) bool { return r == ',' }) {
		kind, err := audit.ParseKind(name)
		if err != nil {
			return f, fmt.Errorf("kind: %w", err)
		}
		f.Kinds = append(f.Kinds, kind)
	}
	return f, nil
}
