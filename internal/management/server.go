// Package management is the port at which a standard handset starts: the identity management server of TS 24.482, and the
// configuration and group management servers of TS 24.484 and TS 24.481.
//
// server.go routes a request, and limits.go bounds the work. A login goes from authorize.go to token_endpoint.go, and its
// tokens are made and judged in tokens.go, with the keys of keys.go. xcap.go serves the documents, and progress.go remembers
// how far each handset has got. A node keeps nothing else of a login in memory, so any node serves any step.
package management

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/auth/token"
	"holdfast/internal/directory"
	"holdfast/internal/directory/document"
	"holdfast/internal/model"
)

const (
	discoveryPath     = "/.well-known/openid-configuration"
	keysPath          = "/idms/jwks"
	authorizationPath = "/idms/authorize"
	passwordPath      = "/idms/login"
	tokenPath         = "/idms/token"
	// keyManagementPath is how a request to a KMS begins (TS 33.180 D.2).
	keyManagementPath = "/keymanagement/"

	// maxBody is in bytes.
	maxBody = 16 << 10
	// maxHost holds the longest name, and a port.
	maxHost = 260
	// directoryTimeout outlasts the election of a new leader.
	directoryTimeout = 4 * time.Second
)

// Config is what a Server needs.
type Config struct {
	Directory *directory.Directory
	// Sync brings this node's copy of the directory up to date.
	Sync func(context.Context) error
	// Addresses returns the nodes' ports as clients are told them. This node's is the first, if it has one.
	Addresses   func() []netip.AddrPort
	Certificate func() *tls.Certificate
	// CheckPassword is sip.Edge's.
	CheckPassword func(identity string, owner *model.User, password string, source netip.Addr) (right bool, lockedFor time.Duration)
	// Refused is told of each request in a user's name that is refused. It must not block.
	Refused func(user string, r *model.EdgeRefusal)
	Exempt  []netip.Prefix
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Server is safe for concurrent use. A node without the port has one too, since its edge judges tokens.
type Server struct {
	Config
	limits   *limits
	keys     keyCache
	outside  token.Checker
	progress progress
	hasKey   chan struct{} // Closed once the cluster has a signing key.

	requests, steps *prometheus.CounterVec
}

// New returns a server that listens nowhere yet.
func New(cfg Config) *Server {
	s := &Server{
		Config: cfg, limits: newLimits(cfg.Exempt, cfg.Metrics), hasKey: make(chan struct{}),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "holdfast_handset_requests_total", Help: "Requests at the handsets' port, by the status of the answer.",
		}, []string{"status"}),
		steps: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "holdfast_handset_steps_total", Help: "Steps of their start that the handsets of known users have taken, or were refused.",
		}, []string{"step", "outcome"}),
	}
	cfg.Metrics.MustRegister(s.requests, s.steps)
	return s
}

// exchange is a request and its answer.
type exchange struct {
	*http.Request
	w      http.ResponseWriter
	source netip.Addr
	system *model.System
	// base is the address of this port, as the client is to know it.
	base   string
	status int
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	remote, _ := netip.ParseAddrPort(r.RemoteAddr) // It is that of a TCP connection.
	r.Body = http.MaxBytesReader(w, r.Body, maxBody)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	x := &exchange{Request: r, w: w, source: remote.Addr().Unmap()}
	if s.spend(x, requestCost) && s.awaitKey(x) {
		x.system = s.Directory.System()
		x.base = s.baseURL(x.system, r.Host)
		s.route(x)
	}
	s.requests.WithLabelValues(strconv.Itoa(x.status)).Inc()
}

// route is no ServeMux, which would answer the MCOP handset's double slashes with a redirect.
func (s *Server) route(x *exchange) {
	path := "/" + strings.TrimLeft(x.URL.EscapedPath(), "/")
	isLogin := path == discoveryPath || strings.HasPrefix(path, "/idms/")
	switch {
	case x.Method == http.MethodConnect, x.URL.IsAbs() && !s.isOwnHost(x.system, x.Host):
		x.fail(http.StatusForbidden, "this server is no proxy: it serves only its own documents")
	case strings.HasPrefix(path, document.Root):
		s.serveDocument(x, document.ParsePath(path))
	case strings.HasPrefix(path, keyManagementPath):
		s.refuseKeyManagement(x)
	case isLogin && x.system.Issuer != nil:
		x.fail(http.StatusNotFound, "the users of this system log in at "+x.system.Issuer.Url)
	case path == discoveryPath:
		x.serve(s.discovery, http.MethodGet)
	case path == keysPath:
		x.serve(s.publicKeys, http.MethodGet)
	case path == authorizationPath:
		x.serve(s.authorize, http.MethodGet, http.MethodPost)
	case path == passwordPath:
		x.serve(s.checkLogin, http.MethodPost)
	case path == tokenPath:
		x.serve(s.issueTokens, http.MethodPost)
	default:
		x.fail(http.StatusNotFound, "this port serves handsets, at "+discoveryPath+" and under "+document.Root)
	}
}

// baseURL repeats the host that the client has asked for only if that is ours, since it goes into tokens that we sign.
func (s *Server) baseURL(system *model.System, host string) string {
	switch configured := system.HandsetSettings().Url; {
	case configured != "":
		return configured
	case s.isOwnHost(system, host):
		return "https://" + host
	}
	return s.ownURL()
}

func (s *Server) isOwnHost(system *model.System, host string) bool {
	u, err := url.Parse("https://" + host)
	if err != nil || u.Host != host || len(host) > maxHost {
		return false
	}
	name := u.Hostname()
	isNamed := func(node netip.AddrPort) bool { return node.Addr().String() == name }
	return "https://"+host == system.HandsetSettings().Url || strings.EqualFold(name, system.Domain) ||
		slices.ContainsFunc(s.Addresses(), isNamed) || s.Certificate().Leaf.VerifyHostname(name) == nil
}

// ownURL is for when no request says where the port is. It is "" if no node has one any more.
func (s *Server) ownURL() string {
	addresses := s.Addresses()
	if len(addresses) == 0 {
		return ""
	}
	return "https://" + addresses[0].String()
}

// catchUp is for something that this node lacks, and that another may just have stored.
func (s *Server) catchUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, directoryTimeout)
	defer cancel()
	return s.Sync(ctx)
}

// catchUpIfPossible is for what is better served a moment old than not at all.
func (s *Server) catchUpIfPossible(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = s.Sync(ctx)
}

// serve answers 405 to any other method.
func (x *exchange) serve(handle func(*exchange), methods ...string) {
	for _, method := range methods {
		if x.Method == method || x.Method == http.MethodHead && method == http.MethodGet {
			handle(x)
			return
		}
	}
	x.w.Header().Set("Allow", strings.Join(methods, ", "))
	x.fail(http.StatusMethodNotAllowed, "this address takes only "+strings.Join(methods, " and "))
}

func (x *exchange) reply(status int, contentType string, content []byte) {
	x.status = status
	if content != nil {
		x.w.Header().Set("Content-Type", contentType)
		x.w.Header().Set("Content-Length", strconv.Itoa(len(content)))
	}
	x.w.WriteHeader(status)
	_, _ = x.w.Write(content) // It fails only if the client has gone.
}

func (x *exchange) replyJSON(status int, value any) {
	content, _ := json.Marshal(value) // All that this package answers can be marshalled.
	x.reply(status, "application/json", content)
}

func (x *exchange) fail(status int, cause string) {
	if status == http.StatusServiceUnavailable {
		x.w.Header().Set("Retry-After", "2")
	}
	x.reply(status, "text/plain; charset=utf-8", []byte(cause+"\n"))
}
