package harness

import (
	"context"
	"fmt"
	"time"

	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// The counters that show whether a cluster kept its leaders.
const (
	TermsMetric    = "holdfast_cluster_terms_total"
	failuresMetric = "holdfast_cluster_peer_failures_total"
)

// natKeepAlive is well within the 30 s after which the NAT forgets a media port.
const natKeepAlive = 15 * time.Second

// startOnNetwork starts a cluster on a test network of its own. The links are shaped from the start, as real ones are.
func startOnNetwork(ctx context.Context, cfg testbed.Config, links testbed.Quality) (*Cluster, error) {
	network, err := testbed.NewNetwork(cfg.Nodes + cfg.Spare)
	if err != nil {
		return nil, fmt.Errorf("making the test network: %w", err)
	}
	network.Shape(links)
	cfg.Network = network
	if cfg.Authority == nil {
		cfg.Authority = testbed.NewAuthority()
	}
	cluster, err := testbed.Start(ctx, cfg)
	if err != nil {
		network.Close()
		return nil, err
	}
	return &Cluster{Cluster: cluster, Network: network}, nil
}

// BehindNAT reports whether a user's radio is behind the test network's NAT.
func BehindNAT(user int) bool { return user%2 == 1 }

// OverTLS reports whether a user's radio uses TLS on the test network.
func OverTLS(user int) bool { return user/2%2 == 1 }

// placeOnNetwork puts every second radio behind the NAT, and every second pair on TLS.
func (c *Cluster) placeOnNetwork(cfg *radio.Config, user int) {
	if BehindNAT(user) {
		cfg.Address, cfg.PrivateAddress = c.Network.Hidden(), c.Network.Hidden()
		cfg.KeepAlive = natKeepAlive
	}
	// A tap sees only datagrams, so a radio whose signalling is timed by one stays on UDP.
	if OverTLS(user) && cfg.Tap == nil {
		secure := c.SecureRadio(cfg.User, c.Edge(user))
		cfg.Nodes, cfg.TLS = secure.Nodes, secure.TLS
	}
}

// Steadily runs work during which no node fails, and reports how often the cluster thought otherwise.
func (c *Cluster) Steadily(ctx context.Context, r *report.Report, work func() error) error {
	counters := []struct {
		metric, key, label string
		unwanted           bool
		before             float64
	}{
		{metric: failuresMetric, key: "false_failures", label: "nodes wrongly counted as failed", unwanted: true},
		{metric: TermsMetric, key: "elections", label: "elections", unwanted: true},
		{metric: "holdfast_cluster_link_replacements_total", key: "replacements", label: "connections replaced, at either end"},
		{metric: "holdfast_cluster_link_drops_total", key: "drops", label: "messages dropped between nodes"},
	}
	for i := range counters {
		total, err := c.Total(ctx, counters[i].metric)
		if err != nil {
			return err
		}
		counters[i].before = total
	}
	carried := c.carried()
	if err := work(); err != nil {
		return err
	}
	for _, counter := range counters {
		total, err := c.Total(ctx, counter.metric)
		if err != nil {
			return err
		}
		figure := r.Value(counter.key, counter.label, total-counter.before, "")
		if counter.unwanted {
			figure.WantAtMost(0)
		}
	}
	if c.Network != nil {
		r.Value("link_bytes", "carried by all links", float64(c.carried()-carried)/1e6, "MB")
	}
	return nil
}

func (c *Cluster) carried() int64 {
	if c.Network == nil {
		return 0
	}
	return c.Network.Carried()
}
