package management

import (
	"context"
	"crypto/tls"
	"errors"
	"hash/maphash"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"
)

// Anyone can make this port do public-key arithmetic, on the cores that carry the calls. So all its work is paid for in advance,
// from a budget of the source and one of the node. Work that is beyond either waits its turn, which costs no CPU.

// Costs are in units of about 100 µs of a core.
const (
	requestCost   = 2
	handshakeCost = 12
	tokensCost    = 30 // Two RSA signatures.
	bytesPerUnit  = 32 << 10
)

const (
	// unitsPerCore is what the port may spend in a second, for each core. nodeBurst keeps each stretch of work to a few milliseconds.
	unitsPerCore, nodeBurst = 3000, 64
	// A source may be a NAT with many radios behind it.
	unitsPerSource, sourceBurst             = 1000, 4000
	connectionsPerSource, connectionsAtOnce = 100, 400
	// acceptsPerSecond bounds even the work of closing a connection at once.
	acceptsPerSecond = 5000
	maxWait          = 5 * time.Second
	// sourceSlots is fixed, so that no flood can fill memory. Sources therefore share a budget now and then.
	sourceSlots = 1 << 13
)

var (
	errSourceLimit = errors.New("too many requests from this address")
	errNodeLimit   = errors.New("this node is busy with other handsets")
)

type limits struct {
	exempt        []netip.Prefix
	seed          maphash.Seed
	node, accepts *rate.Limiter
	sources       []sourceLimits // Nil on a node without the port.
	refusalAudits *rate.Limiter
	exceeded      *prometheus.CounterVec
}

type sourceLimits struct{ work, connections *rate.Limiter }

func newLimits(exempt []netip.Prefix, registry prometheus.Registerer) *limits {
	l := &limits{
		exempt: exempt, seed: maphash.MakeSeed(),
		node:    rate.NewLimiter(rate.Limit(unitsPerCore*runtime.GOMAXPROCS(0)), nodeBurst),
		accepts: rate.NewLimiter(acceptsPerSecond, 50), refusalAudits: rate.NewLimiter(1, 100),
		exceeded: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "holdfast_handset_limited_total", Help: "Connections and requests at the handsets' port that a limit has refused.",
		}, []string{"limit"}),
	}
	registry.MustRegister(l.exceeded)
	return l
}

func (l *limits) allocateSources() {
	l.sources = make([]sourceLimits, sourceSlots)
	for i := range l.sources {
		l.sources[i] = sourceLimits{rate.NewLimiter(unitsPerSource, sourceBurst), rate.NewLimiter(connectionsPerSource, connectionsAtOnce)}
	}
}

var unlimited = sourceLimits{rate.NewLimiter(rate.Inf, 0), rate.NewLimiter(rate.Inf, 0)}

func (l *limits) of(source netip.Addr) sourceLimits {
	if slices.ContainsFunc(l.exempt, func(p netip.Prefix) bool { return p.Contains(source) }) {
		return unlimited
	}
	if source.Is6() { // One party has a whole subnet.
		source = netip.PrefixFrom(source, 64).Masked().Addr()
	}
	return l.sources[maphash.Comparable(l.seed, source)%sourceSlots]
}

// spend waits for the source's budget first, so that one source cannot book the node's ahead of all others.
func (l *limits) spend(ctx context.Context, source netip.Addr, cost int) error {
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	cost = min(cost, nodeBurst)
	if l.of(source).work.WaitN(ctx, cost) != nil {
		l.exceeded.WithLabelValues("source").Inc()
		return errSourceLimit
	}
	if l.node.WaitN(ctx, cost) != nil {
		l.exceeded.WithLabelValues("node").Inc()
		return errNodeLimit
	}
	return nil
}

// spend reports false if it has refused the request. That closes the connection, so that refusals are no cheaper to cause than work.
func (s *Server) spend(x *exchange, cost int) bool {
	err := s.limits.spend(x.Context(), x.source, cost)
	if err == nil {
		return true
	}
	status := http.StatusServiceUnavailable
	if errors.Is(err, errSourceLimit) {
		status = http.StatusTooManyRequests
	}
	x.w.Header().Set("Connection", "close")
	x.w.Header().Set("Retry-After", strconv.Itoa(1+rand.IntN(5))) // Those who were refused together do not come back together.
	x.reply(status, "text/plain; charset=utf-8", []byte(err.Error()+"\n"))
	return false
}

// Listen adds TLS and the limits on connections to the port's listener. It offers no HTTP/2, so a connection has one request at a time.
func (s *Server) Listen(plain net.Listener) net.Listener {
	s.limits.allocateSources()
	return tls.NewListener(limitedListener{plain, s.limits}, &tls.Config{
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.Certificate(), nil },
		// This is called once the ClientHello has been read, and before any arithmetic.
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			return nil, s.limits.spend(hello.Context(), sourceOf(hello.Conn), handshakeCost)
		},
	})
}

func sourceOf(conn net.Conn) netip.Addr {
	return conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
}

type limitedListener struct {
	net.Listener
	limits *limits
}

func (l limitedListener) Accept() (net.Conn, error) {
	for {
		time.Sleep(l.limits.accepts.Reserve().Delay())
		conn, err := l.Listener.Accept()
		if err != nil || l.limits.of(sourceOf(conn)).connections.Allow() {
			return conn, err
		}
		l.limits.exceeded.WithLabelValues("connections").Inc()
		conn.Close()
	}
}
