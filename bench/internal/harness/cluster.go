package harness

import (
	"context"
	"fmt"
	"sync"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

// Cluster is a running cluster and its radios. Users are known by number.
type Cluster struct {
	*testbed.Cluster
	Network *testbed.Network // Nil on loopback.

	mu     sync.Mutex
	radios []*radio.Radio
}

// Close closes the radios, and then the cluster.
func (c *Cluster) Close() {
	for _, device := range c.radios {
		device.Close()
	}
	c.Cluster.Close()
	if c.Network != nil {
		c.Network.Close()
	}
}

// Edge returns the node that a user's radio talks to. Users take the nodes in turn.
func (c *Cluster) Edge(user int) *testbed.Node { return c.Nodes[user%len(c.Nodes)] }

// Register returns a user's radio, once it has registered.
func (c *Cluster) Register(ctx context.Context, user int, adjust func(*radio.Config)) (*radio.Radio, error) {
	device, err := c.NewRadio(user, adjust)
	if err != nil {
		return nil, err
	}
	return device, device.Register(ctx)
}

// NewRadio returns a user's radio.
func (c *Cluster) NewRadio(user int, adjust func(*radio.Config)) (*radio.Radio, error) {
	cfg := c.Radio(UserID(user), c.Edge(user))
	cfg.RTCPMux = true // A socket fewer for each call.
	adjust(&cfg)
	if c.Network != nil {
		c.placeOnNetwork(&cfg, user)
	}
	device, err := radio.New(cfg)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	c.radios = append(c.radios, device)
	c.mu.Unlock()
	return device, nil
}

// Join registers a user, and joins its group's call.
func (c *Cluster) Join(ctx context.Context, user, group int, adjust func(*radio.Config)) (*radio.Call, error) {
	device, err := c.Register(ctx, user, adjust)
	if err != nil {
		return nil, err
	}
	return device.Join(ctx, GroupID(group))
}

// Total returns a counter's sum over the nodes.
func (c *Cluster) Total(ctx context.Context, metric string) (sum float64, err error) {
	for _, node := range c.Nodes {
		metrics, err := node.Metrics(ctx)
		if err != nil {
			return 0, err
		}
		sum += metrics.Sum(metric)
	}
	return sum, nil
}

// SettledTotal waits until a counter has stopped rising, and returns its total.
func (c *Cluster) SettledTotal(ctx context.Context, metric string) (float64, error) {
	const quiet = 50 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	for last := -1.0; ; {
		now, err := c.Total(ctx, metric)
		if err != nil || now == last {
			return now, err
		}
		last = now
		if wake.Sleep(ctx, quiet) != nil {
			return 0, fmt.Errorf("%s is still rising: %w", metric, context.Cause(ctx))
		}
	}
}
