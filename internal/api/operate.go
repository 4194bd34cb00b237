package api

import (
	"context"
	"errors"
	"net/http"
	"time"

	"holdfast/cluster"
)

const (
	backupTimeout = 90 * time.Second
	maxUpload     = 256 << 20 // Bytes.
)

// Operator changes the cluster itself.
type Operator interface {
	Drain(ctx context.Context, name string, drained bool) error
	Remove(ctx context.Context, name string) error
	Checksums() []cluster.Checksum
	Backup(ctx context.Context) (*cluster.Backup, error)
	// Restore puts back what was provisioned, and returns how many records that changed.
	Restore(ctx context.Context, b *cluster.Backup) (int, error)
}

func (s server) operate(v1 *http.ServeMux) {
	v1.HandleFunc("POST /v1/nodes/{name}/drain", s.changeNode(draining(true)))
	v1.HandleFunc("POST /v1/nodes/{name}/undrain", s.changeNode(draining(false)))
	v1.HandleFunc("DELETE /v1/nodes/{name}", s.changeNode(Source.Remove))
	v1.HandleFunc("GET /v1/replicas", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusOK, map[string][]cluster.Checksum{"replicas": s.Checksums()})
	})
	v1.HandleFunc("GET /v1/backup", s.backup)
	v1.HandleFunc("POST /v1/restore", s.restore)
}

type nodeChange func(s Source, ctx context.Context, name string) error

func draining(drained bool) nodeChange {
	return func(s Source, ctx context.Context, name string) error { return s.Drain(ctx, name, drained) }
}

func (s server) changeNode(change nodeChange) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch err := change(s.Source, r.Context(), r.PathValue("name")); {
		case errors.Is(err, cluster.ErrNoSuchMember):
			fail(w, http.StatusNotFound, err.Error())
		case errors.Is(err, cluster.ErrLastMember):
			fail(w, http.StatusConflict, err.Error())
		case err != nil:
			unavailable(w, err)
		default:
			reply(w, http.StatusOK, s.Cluster())
		}
	}
}

func (s server) backup(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), backupTimeout)
	defer cancel()
	b, err := s.Backup(ctx)
	if err != nil {
		unavailable(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/gzip")
	_ = b.Write(w) // It fails only if the client has gone.
}

func (s server) restore(w http.ResponseWriter, r *http.Request) {
	b, err := cluster.ReadBackup(http.MaxBytesReader(w, r.Body, maxUpload))
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), backupTimeout)
	defer cancel()
	changed, err := s.Restore(ctx, b)
	if err != nil {
		unavailable(w, err)
		return
	}
	reply(w, http.StatusOK, map[string]int{"changed": changed})
}
