package node

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/management"
	"holdfast/internal/model"
	"holdfast/internal/platform/accept"
	"holdfast/internal/platform/wake"
)

const maxHandsetConnections = 4096

// handsetShare is how many descriptors the handsets' port gets, before the rest are divided.
func (cfg Config) handsetShare(limit int) int {
	if !cfg.ClientHTTP.IsValid() {
		return 0
	}
	return clamp(limit/16, 4, maxHandsetConnections)
}

// handsetAddress returns the handsets' port as they are told it, or the zero value.
func (cfg Config) handsetAddress() netip.AddrPort {
	if !cfg.ClientHTTP.IsValid() {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(cmp.Or(cfg.Advertised, cfg.ClientHTTP.Addr()), cfg.ClientHTTP.Port())
}

func (n *Node) newHandsetServer(registry prometheus.Registerer) *management.Server {
	return management.New(management.Config{
		Directory: n.directory, Sync: n.syncDirectory, Addresses: n.handsetAddresses, Certificate: n.cfg.KeyPair.Current,
		CheckPassword: func(identity string, owner *model.User, password string, source netip.Addr) (bool, time.Duration) {
			return n.edge.CheckPassword(identity, owner, password, source)
		},
		Refused: n.refusals.Add, Exempt: n.cfg.LimitExempt, Logger: n.cfg.Logger, Metrics: registry,
	})
}

// handsetAddresses returns those of the nodes that have the port, beginning with this one.
func (n *Node) handsetAddresses() []netip.AddrPort {
	addresses := []netip.AddrPort{n.cfg.handsetAddress()}
	for _, m := range n.membersByName() {
		addresses = append(addresses, m.Handsets)
	}
	return slices.DeleteFunc(addresses, func(a netip.AddrPort) bool { return !a.IsValid() })
}

// serveHandsets opens the handsets' port, if the node has one. A new connection takes the place of the one that has been idle longest.
func (n *Node) serveHandsets(ctx context.Context, maxConnections int) error {
	if !n.cfg.ClientHTTP.IsValid() {
		return nil
	}
	listener, err := net.Listen("tcp", n.cfg.ClientHTTP.String())
	if err != nil {
		return fmt.Errorf("the handsets' port: %w", err)
	}
	table := &httpConnections{limit: maxConnections, open: map[net.Conn]*list.Element{}}
	server := &http.Server{
		Handler: n.handsets, ConnState: table.changed, DisableGeneralOptionsHandler: true,
		ErrorLog:          slog.NewLogLogger(n.cfg.Logger.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 30 * time.Second,
		MaxHeaderBytes: 16 << 10,
	}
	n.onClose(func() { server.Close() })
	listener = n.handsets.Listen(accept.Retrying(listener, n.cfg.Logger))
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			n.cfg.Logger.Error("the handsets' port stopped", "error", err)
		}
	}()
	go n.admitHandsets(ctx)
	return nil
}

// admitHandsets lets the port's requests wait while the directory is an old one, in which an ended login may still stand.
func (n *Node) admitHandsets(ctx context.Context) {
	for !n.isolator.hasReadDirectoryLog() {
		if wake.Sleep(ctx, retryInterval) != nil {
			return
		}
	}
	n.handsets.MakeFirstKey(ctx, func() bool { return n.cluster.DirectoryCurrent() && n.cluster.Version() >= cluster.Version2 })
}

func (s apiSource) HandsetSteps(ctx context.Context, user string) map[string][]*model.HandsetStep {
	byNode := map[string][]*model.HandsetStep{}
	if !s.handsets.IsServed() { // Then the cluster may not be at the version that knows the question.
		return byNode
	}
	reports := s.askNodes(ctx, &model.Query{HandsetOf: user})
	for name, report := range reports {
		byNode[name] = report.HandsetSteps
	}
	return byNode
}

func (s apiSource) RotateSigningKey(ctx context.Context, how directory.Rotation, operator string) error {
	return s.directory.AddSigningKey(ctx, management.NewSigningKey(), how, operator)
}
