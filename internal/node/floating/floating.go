// Package floating moves an IP address between nodes. A shard's media address follows its leader, so that voice goes on through
// a takeover with no re-INVITE. A node's SIP address goes to a survivor while that node is down, so that a NAT sees no change.
//
// floating.go holds and announces an address, and hook.go runs the operator's program for it. For a SIP
// address, probe.go asks whether it is still served, and tickle.go resets the connections of its last holder.
package floating

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"holdfast/internal/platform/pause"
	"holdfast/internal/platform/wake"
)

const (
	// The kernel drops an address that is not renewed, so a node that is killed or frozen cannot keep it.
	lease   = 2 // Seconds.
	renewal = 500 * time.Millisecond
	// An address is announced at each renewal until its last holder's lease has surely run out, and then seldom.
	eagerTime    = 2 * lease * time.Second
	announcement = 10 * time.Second
	// overlap is how long an address is kept after another node has taken it, for packets on their way.
	overlap = 250 * time.Millisecond
)

// Role is a node's part in a shard. For a SIP address, the node that should hold it counts as Leading.
type Role int

const (
	// CutOff is with no quorum, while others have one: they may take the address without a word.
	CutOff Role = iota
	// Following is with another node as the leader.
	Following
	// Vacant is with no leader as yet.
	Vacant
	// Leading is as the leader.
	Leading
)

// Config describes one address.
type Config struct {
	Address   netip.Addr
	Interface *net.Interface
	// Hook is run with "acquire" or "release" and the address, where ARP cannot move it. It may be "".
	Hook string
	// Role is asked after each call of RoleChanged, and at each renewal.
	Role   func() Role
	Pause  *pause.Detector
	Logger *slog.Logger
}

// Address is a floating address.
type Address struct {
	cfg    Config
	nudges wake.Signal
	hook   *hook
	stop   func()

	mu       sync.Mutex
	held     bool
	prepared bool      // A term has begun that the Role does not show yet.
	led      time.Time // When the Role became Leading, or zero.
	lost     time.Time // When it became Following, or zero.
	told     time.Time
	toldMAC  net.HardwareAddr
	failing  bool
}

// InterfaceOf returns the interface of that name, or else the one that has the address.
func InterfaceOf(name string, address netip.Addr) (*net.Interface, error) {
	all, err := net.Interfaces()
	for _, candidate := range all {
		addresses, _ := candidate.Addrs()
		for _, a := range addresses {
			if prefix, _ := netip.ParsePrefix(a.String()); name == "" && prefix.Addr() == address {
				return &candidate, nil
			}
		}
		if candidate.Name == name {
			return &candidate, nil
		}
	}
	if name != "" {
		return nil, errors.Join(err, fmt.Errorf("there is no interface named %q", name))
	}
	return nil, errors.Join(err, fmt.Errorf("no interface has the address %s", address))
}

// Open removes the address, if an earlier run left it. It fails if this process may not move addresses.
func Open(cfg Config) (*Address, error) {
	if err := cmp.Or(remove(cfg.Interface, cfg.Address), mayAnnounce()); err != nil {
		return nil, fmt.Errorf("floating address %s (it needs CAP_NET_ADMIN and CAP_NET_RAW): %w", cfg.Address, err)
	}
	a := &Address{cfg: cfg, nudges: wake.NewSignal(), hook: newHook(cfg)}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { a.run(ctx) })
	running.Go(a.hook.run)
	a.stop = func() { cancel(); running.Wait() }
	return a, nil
}

// Close gives the address up.
func (a *Address) Close() { a.stop() }

// Prepare lets a new leader send from the address, but draws no packets to it yet. Call what it returns when the term ends.
func (a *Address) Prepare() (ended func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.held, a.prepared, a.led, a.lost = true, true, time.Time{}, time.Time{}
	a.report(add(a.cfg.Interface, a.cfg.Address))
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.prepared = false
		a.RoleChanged()
	}
}

// Reclaim announces a held address as if it were new. That is for when another node may have drawn its packets away meanwhile.
func (a *Address) Reclaim() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.led = time.Time{}
	a.RoleChanged()
}

// RoleChanged says that the Role may have changed. It never blocks.
func (a *Address) RoleChanged() {
	a.nudges.Raise()
}

func (a *Address) run(ctx context.Context) {
	defer a.hook.close()
	for again := renewal; ; {
		select {
		case <-a.nudges:
		case <-time.After(again):
		case <-ctx.Done():
			a.reconcile(CutOff)
			return
		}
		again = overlap
		if !a.cfg.Pause.Within(renewal) { // Or else the Role may be long out of date.
			again = a.reconcile(a.cfg.Role())
		}
	}
}

// reconcile returns when to look again.
func (a *Address) reconcile(role Role) time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.held {
		return renewal
	}
	if role == Following && !a.prepared {
		if a.lost.IsZero() {
			a.lost = time.Now()
		}
		if left := overlap - time.Since(a.lost); left > 0 {
			return left
		}
		role = CutOff
	}
	if role == CutOff {
		a.held = false
		a.report(remove(a.cfg.Interface, a.cfg.Address))
		a.hook.request(release)
		return renewal
	}
	err := add(a.cfg.Interface, a.cfg.Address)
	if role == Leading && a.led.IsZero() {
		a.led = time.Now()
		a.hook.request(acquire)
	}
	if role == Leading {
		err = errors.Join(err, a.announceIfDue())
	}
	a.report(err)
	return renewal
}

// announceIfDue reads the MAC address anew, since it can change, as when a bond fails over. The old one would draw packets to nowhere.
func (a *Address) announceIfDue() error {
	on, err := withPresentMAC(a.cfg.Interface)
	if err != nil {
		return err
	}
	if time.Since(a.led) >= eagerTime && time.Since(a.told) < announcement && bytes.Equal(on.HardwareAddr, a.toldMAC) {
		return nil
	}
	a.told, a.toldMAC = time.Now(), on.HardwareAddr
	return announce(on, a.cfg.Address)
}

// report logs the first of a run of failures.
func (a *Address) report(err error) {
	if err != nil && !a.failing {
		a.cfg.Logger.Error("cannot move a floating address", "address", a.cfg.Address, "cause", err)
	}
	a.failing = err != nil
}
