package gateway

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net/netip"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/sip/internal/wire"
)

// Asking an address by OPTIONS whether it would take a call (RFC 3261 11).

const (
	probeInterval = 3 * time.Second
	// A probe over UDP is repeated at each T1, so an address is down only if four datagrams in a row get no answer.
	probeResend  = 500 * time.Millisecond
	probeTimeout = 4 * probeResend
	// probePrefix begins a probe's Call-ID.
	probePrefix = "probe-"
)

var errSilent = fmt.Errorf("it did not answer OPTIONS within %v", probeTimeout)

// probe is one OPTIONS.
type probe struct {
	callID  string
	outcome chan error // It holds the first.
}

func (p *probe) end(err error) {
	select {
	case p.outcome <- err:
	default:
	}
}

// watch probes the address for as long as its gateway lasts.
func (a *address) watch(ourDomain string) {
	for {
		a.cfg.Guard.Run("probing a gateway", func() { a.setHealth(a.ask(ourDomain)) })
		if wake.Sleep(a.gateway.ctx, probeInterval) != nil {
			return
		}
	}
}

// ask returns why the address is down, or nil.
func (a *address) ask(ourDomain string) error {
	p := &probe{callID: probePrefix + rand.Text(), outcome: make(chan error, 1)}
	a.mu.Lock()
	a.probe = p
	a.mu.Unlock()
	flow := a.gateway.FlowTo(a.GatewayAddress, a.cfg.Name)
	request := a.options(flow, p.callID, ourDomain)
	for sent := range int(probeTimeout / probeResend) {
		if sent == 0 || !flow.Reliable() {
			if err := a.send(flow, request, p.end); err != nil {
				return err
			}
		}
		select {
		case err := <-p.outcome:
			return err
		case <-a.gateway.ctx.Done():
			return a.gateway.ctx.Err()
		case <-time.After(probeResend):
		}
	}
	return errSilent
}

func (a *address) options(flow *model.Flow, callID, ourDomain string) []byte {
	own := a.cfg.Address
	if flow.Secure() && a.cfg.TLS.IsValid() {
		own = a.cfg.TLS
	}
	sentBy := netip.AddrPortFrom(cmp.Or(a.cfg.Advertised, own.Addr()), own.Port()).String()
	target := "sip:" + a.gateway.HostAt(a.GatewayAddress)
	d := &model.Dialog{
		Id: mathrand.Uint64(), CallId: callID, Flow: flow,
		Target: target, Local: "<sip:" + ourDomain + ">;tag=probe", Remote: "<" + target + ">",
	}
	via := wire.ViaOf(d, sentBy, wire.OPTIONS, 1)
	return wire.StartRequest(d, wire.OPTIONS, 1, via).Add("Contact", wire.ContactOf(d, sentBy)).End()
}

// takeAnswer reports whether a response is to the address's probe. Many gateways refuse
// OPTIONS and still take calls, so any final response but 503 shows that it is up.
func (a *address) takeAnswer(res *model.Message) bool {
	a.mu.Lock()
	p := a.probe
	a.mu.Unlock()
	switch {
	case p == nil || p.callID != res.CallId:
		return false
	case res.Status == 503:
		p.end(errors.New("it answered OPTIONS with 503"))
	case res.Status >= 200:
		p.end(nil)
	}
	return true
}

// setHealth takes the outcome of a probe.
func (a *address) setHealth(cause error) {
	if a.gateway.ctx.Err() != nil {
		return
	}
	now := up
	if cause != nil {
		now = down
	}
	a.mu.Lock()
	was := a.health
	a.health = now
	a.mu.Unlock()

	logger := a.cfg.Logger.With("gateway", a.gateway.Name, "address", a.Text())
	switch now {
	case was:
	case up:
		a.gauge.Set(1)
		logger.Info("a gateway's address is up")
	default:
		a.gauge.Set(0)
		logger.Warn("a gateway's address is down", "cause", cause)
	}
	// One that has never answered may be ignoring OPTIONS, while it serves calls on that very connection.
	if was == up && errors.Is(cause, errSilent) {
		a.disconnect()
	}
}
