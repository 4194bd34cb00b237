package management

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"golang.org/x/time/rate"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/model"
)

// loneStore commits at once.
type loneStore struct{ directory *directory.Directory }

func (s *loneStore) Version() int { return cluster.Version2 }

func (s *loneStore) UpdateDirectory(_ context.Context, _, changes []cluster.Change) error {
	_, err := s.directory.Apply(changes, false)
	return err
}

// newServer returns one without limits, at which no password is right.
func newServer(t testing.TB) *Server {
	store := &loneStore{}
	store.directory = directory.New(store)
	_, err := store.directory.Provision(t.Context(), &model.Provisioning{
		System: &model.System{Domain: "x.org"}, Users: []*model.User{{Id: "sip:ann@x.org", PublicIdentity: "sip:ann@x.org"}},
	})
	require.NoError(t, err)
	s := New(Config{
		Directory: store.directory, Sync: func(context.Context) error { return nil },
		Addresses:     func() []netip.AddrPort { return []netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:8443")} },
		Certificate:   func() *tls.Certificate { return &tls.Certificate{Leaf: &x509.Certificate{}} },
		CheckPassword: func(string, *model.User, string, netip.Addr) (bool, time.Duration) { return false, 0 },
		Refused:       func(string, *model.EdgeRefusal) {}, Exempt: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")},
		Logger: slog.New(slog.DiscardHandler), Metrics: prometheus.NewRegistry(),
	})
	s.limits.node.SetLimit(rate.Inf)
	s.MakeFirstKey(t.Context(), func() bool { return true })
	return s
}

// With no password, a client gets no code, no token and no user's document, and is sent nowhere but to a registered address.
func FuzzRequest(f *testing.F) {
	authorization := "response_type=code&client_id=mcptt_client&redirect_uri=mcptt://organization_mcptt/cb&scope=openid&state=<script>" +
		"&code_challenge_method=S256&code_challenge=" + strings.Repeat("a", 43)
	f.Add("GET", authorizationPath+"?"+authorization, "", "")
	f.Add("POST", authorizationPath, strings.Replace(authorization, "S256", "plain", 1), "")
	f.Add("POST", passwordPath+"?request="+base64.RawURLEncoding.EncodeToString([]byte(authorization)), "user=ann&password=x", "")
	f.Add("POST", tokenPath, "grant_type=refresh_token&refresh_token=c2lwOmFubkB4Lm9yZw.A", "Basic YTo=")
	f.Add("GET", "/xcap-root/org.3gpp.mcptt.user-profile/users/sip:ann@x.org/1", "", "Bearer eyJhbGciOiJSUzI1NiJ9.e30.AA")
	s := newServer(f)
	f.Fuzz(func(t *testing.T, method, target, form, credentials string) {
		address, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		req, res := httptest.NewRequest(http.MethodGet, "/", strings.NewReader(form)), httptest.NewRecorder()
		req.Method, req.URL = method, address
		req.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Authorization": {credentials}}
		s.ServeHTTP(res, req)
		require.True(t, res.Code < 500 || res.Code == http.StatusNotImplemented, res.Code)
		require.NotRegexp(t, `access_token|<script|<mcptt-user-profile|<list-service|<service-configuration`, res.Body.String())
		require.Regexp(t, `^$|^mcptt://organization_mcptt/cb\?error=[^\s]*$`, res.Header().Get("Location"))
	})
}

func TestOneSourceCannotSpendTheNodesBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLimits(nil, prometheus.NewRegistry())
		l.allocateSources()
		flooder, other := netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("192.0.2.1")
		for l.of(other) == l.of(flooder) {
			other = other.Next()
		}
		const flood = 2000
		results := make(chan error, flood)
		for address, i := flooder, 0; i < flood; address, i = address.Next(), i+1 {
			go func() { results <- l.spend(t.Context(), address, handshakeCost) }()
		}
		synctest.Wait()
		require.NoError(t, l.spend(t.Context(), other, tokensCost))
		served := 0
		for range flood {
			if <-results == nil {
				served++
			}
		}
		require.InDelta(t, (sourceBurst+unitsPerSource*maxWait.Seconds())/handshakeCost, served, 2, "a subnet is one source")
	})
}
