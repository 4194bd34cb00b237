package node

import (
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"holdfast/internal/platform/accept"
)

// serveHTTP serves the API, the console and the metrics on at most so many connections.
func (n *Node) serveHTTP(routes http.Handler, maxConnections int) error {
	listener, err := net.Listen("tcp", n.cfg.HTTP.String())
	if err != nil {
		return fmt.Errorf("HTTP: %w", err)
	}
	listener = accept.Retrying(listener, n.cfg.Logger)
	if pair := n.cfg.HTTPKeyPair; pair != nil {
		current := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return pair.Current(), nil }
		listener = tls.NewListener(listener, &tls.Config{GetCertificate: current})
	}
	server := newHTTPServer(routes, maxConnections, n.cfg.Logger)
	n.onClose(func() { server.Close() })
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			n.cfg.Logger.Error("the HTTP server stopped", "error", err)
		}
	}()
	return nil
}

func newHTTPServer(routes http.Handler, maxConnections int, logger *slog.Logger) *http.Server {
	table := &httpConnections{limit: maxConnections, open: map[net.Conn]*list.Element{}}
	return &http.Server{
		Handler:   table.protecting(routes),
		ConnState: table.changed,
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connectionKey{}, conn)
		},
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       2 * time.Minute,
		WriteTimeout:      2 * time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
	}
}

type connectionKey struct{}

// httpConnections keeps a server within its share of descriptors. A new connection is never refused, because
// then anyone could lock out the operators and the health checks by holding connections open. It takes the place
// of the one that has gone longest without a request. A connection is spared while the API works on its request.
type httpConnections struct {
	limit int

	mu        sync.Mutex
	open      map[net.Conn]*list.Element // The element is nil while the connection is protected.
	evictable list.List                  // Of net.Conn, least recently used first.
}

func (t *httpConnections) changed(conn net.Conn, state http.ConnState) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch state {
	case http.StateNew:
		if len(t.open) >= t.limit {
			oldest := t.evictable.Front().Value.(net.Conn)
			t.forget(oldest)
			abort(oldest)
		}
		t.open[conn] = t.evictable.PushBack(conn)
	case http.StateActive:
		if element := t.open[conn]; element != nil {
			t.evictable.MoveToBack(element)
		}
	case http.StateClosed, http.StateHijacked:
		t.forget(conn)
	case http.StateIdle:
	}
}

func (t *httpConnections) forget(conn net.Conn) {
	if element := t.open[conn]; element != nil {
		t.evictable.Remove(element)
	}
	delete(t.open, conn)
}

// abort closes a connection without blocking. To close a TLS connection would write to it.
func abort(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	conn.Close()
}

// protecting spares a connection while a handler under /v1 runs. Such a handler refuses a wrong token before it reads
// the body or writes much, so only an operator can keep one running. The open routes can be stalled by a client that does not read.
func (t *httpConnections) protecting(routes http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn := r.Context().Value(connectionKey{}).(net.Conn)
		if strings.HasPrefix(r.URL.Path, "/v1/") && t.protect(conn) {
			defer t.unprotect(conn)
		}
		routes.ServeHTTP(w, r)
	})
}

// protect leaves a quarter of the connections evictable, so that a new one always finds room.
func (t *httpConnections) protect(conn net.Conn) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	element, protected := t.open[conn], len(t.open)-t.evictable.Len()
	if element == nil || protected >= t.limit*3/4 {
		return false
	}
	t.evictable.Remove(element)
	t.open[conn] = nil
	return true
}

func (t *httpConnections) unprotect(conn net.Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.open[conn] = t.evictable.PushBack(conn)
}
