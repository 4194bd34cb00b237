package gateway

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/model"
	"holdfast/sip/internal/transport"
	"holdfast/sip/internal/wire"
)

// ErrUnreachable says that a message cannot be sent to an address of a gateway.
var ErrUnreachable = errors.New("cannot be reached")

// health is what the probes say of an address.
type health int

const (
	unknown health = iota
	up
	down
)

// address is one of a gateway's addresses.
type address struct {
	*model.GatewayAddress
	gateway *gateway
	cfg     *Config
	gauge   prometheus.Gauge

	mu     sync.Mutex
	health health
	probe  *probe          // The latest.
	conn   *transport.Conn // The one that we have opened, or nil.
	queued []queued        // What waits for that. While there is any, it is being opened.
}

func newAddress(g *gateway, provisioned *model.GatewayAddress) *address {
	gauge := g.set.cfg.Metrics.GatewayAddressUp.WithLabelValues(g.Name, provisioned.Text())
	return &address{GatewayAddress: provisioned, gateway: g, cfg: &g.set.cfg, gauge: gauge}
}

func (a *address) is(state health) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.health == state
}

// refuseNewCall fails a first INVITE to an address that is down, so that its shard tries the next at once.
// While no address is up, all are tried: the probes may be behind, or the gateway may never answer them.
func (a *address) refuseNewCall(out *model.Outbound) error {
	if !a.is(down) || !slices.ContainsFunc(a.gateway.addresses, func(other *address) bool { return other.is(up) }) {
		return nil
	}
	r, err := wire.Parse(out.Data, out.Flow)
	if err != nil || r.Status != 0 || r.Method != wire.INVITE || r.InDialog {
		return nil
	}
	return a.unreachable(errors.New("its probes fail"))
}

// unreachable logs the cause, which may name an address, and returns what a caller may be told.
func (a *address) unreachable(cause error) error {
	a.cfg.Logger.Debug("cannot send to a gateway", "gateway", a.gateway.Name, "address", a.Text(), "cause", cause)
	return fmt.Errorf("the gateway %s %w", a.gateway.Name, ErrUnreachable)
}

// send uses the flow's transport, since the message's Via names that. If it fails after it has returned, it calls failed.
func (a *address) send(flow *model.Flow, data []byte, failed func(error)) error {
	if flow.Reliable() {
		return a.write(queued{data, failed})
	}
	return a.cfg.Sockets.Send(&model.Flow{Remote: a.HostPort, Floating: flow.Floating}, data)
}
