package node

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/cluster"
	"holdfast/internal/client/position"
	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
	"holdfast/internal/operator/console"
	"holdfast/internal/operator/signon"
)

// Console configures the web console.
type Console struct {
	Voice netip.AddrPort // The UDP port of WebRTC.
	Tiles console.Tiles
}

// openConsole returns the handler of the page and its positions.
func (n *Node) openConsole(maxLines int, registry prometheus.Registerer) (http.Handler, error) {
	cfg := n.cfg
	settings := position.Config{
		Name: cfg.Name, Address: cmp.Or(cfg.Console.Voice, netip.AddrPortFrom(cfg.SIP.Addr(), cfg.HTTP.Port())), SIP: cfg.SIP,
		DSCP: cfg.DSCP.Voice, MaxLines: maxLines, Directory: n.directory, Node: positionNode{n},
		Logger: cfg.Logger, Metrics: registry,
	}
	if settings.Address.Addr() == cfg.SIP.Addr() {
		settings.Advertised = cfg.Advertised
	}
	gateway, err := position.Open(settings)
	if err != nil {
		return nil, err
	}
	n.onClose(gateway.Close)
	routes, signOn := http.NewServeMux(), signon.Handler(n.directory, n.syncDirectory, cfg.Logger)
	routes.Handle("/", console.Handler(cfg.Console.Tiles, gateway))
	routes.Handle(signon.Path, signOn)
	routes.Handle(signon.Path+"/", signOn)
	return routes, nil
}

// positionNode is the node as its positions see it.
type positionNode struct{ *Node }

func (n positionNode) ConnectSIP(browser netip.AddrPort) (net.Conn, error) {
	switch {
	case n.cluster.Version() < cluster.Version2: // The first release would take the browser's address for that of the leg's voice.
		return nil, errors.New("voice in the console needs cluster version 2: upgrade every node first")
	case n.leaving.Load():
		return nil, errors.New("this node is leaving")
	}
	return n.edge.ConnectBrowser(browser)
}

// BoundAddress spares a position the NAT in front of the cluster, from which its packets would come with another source.
func (n positionNode) BoundAddress(advertised netip.Addr) netip.Addr {
	for _, m := range n.membersByName() {
		if m.Advertised.IsValid() && m.Advertised == advertised {
			return m.Media.Addr()
		}
	}
	return advertised
}

func (n positionNode) WhyNotTranscoded(codec payload.Codec) string {
	return n.shards[0].WhyNotTranscoded(codec)
}

func (n positionNode) CallOf(ctx context.Context, group string) (string, error) {
	source := apiSource(n)
	report, err := source.Group(ctx, group)
	if report.GetSession() == 0 {
		return "", err
	}
	return model.SessionIdentity(report.Session, source.Domain()), nil
}

func (n positionNode) IsIsolated() bool { return n.isolator.situation.Load().isIsolated() }

func (n positionNode) URLs() []string {
	var alive, down []string
	for _, m := range apiSource(n).Cluster().Nodes {
		switch {
		case m.URL == "":
		case m.Alive:
			alive = append(alive, m.URL)
		default:
			down = append(down, m.URL)
		}
	}
	return slices.Concat(alive, down)
}
