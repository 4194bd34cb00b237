// Package kernel relays voice in the Linux kernel, by an eBPF program at an interface's TC ingress (bpf/relay.c).
//
// It decides nothing. Its user lists a [Call]'s listeners, and the senders whose packets go to them. All else reaches the
// sockets as usual. So does a packet that has been relayed, if its [Rule] asks for that: see [IsMarked].
// The program builds whole frames, so each listener needs its next hop, which a [Watch] follows.
//
// A Relay is safe for concurrent use. A Call, with its listeners and senders, belongs to one goroutine.
package kernel

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Config describes a Relay.
type Config struct {
	Interface *net.Interface
	// Media is the node's own address, and its first media port. It tells the node's program from those of other nodes on the host.
	Media    netip.AddrPort
	LastPort uint16
	DSCP     uint8
	// A sender may have a packet relayed in each Interval, and Burst of them at once.
	Interval time.Duration
	Burst    int
	// Epoch is what all times of this package count from.
	Epoch  time.Time
	Logger *slog.Logger
}

// Relay is the program and its tables.
type Relay struct {
	objects   programObjects
	senders   *table[programSender]
	listeners *table[programListener]
	nextHops  *nextHops
	epoch     time.Duration // On the kernel's clock.
	lastID    atomic.Uint32 // Of a call.

	stop    context.CancelFunc
	running sync.WaitGroup
	closers []func() error
}

// Open loads the program, and attaches it in place of any that an earlier run of this node has left.
func Open(cfg Config) (_ *Relay, err error) {
	ctx, stop := context.WithCancel(context.Background())
	r := &Relay{nextHops: newNextHops(), stop: stop}
	defer func() {
		if err != nil {
			err = errors.Join(err, r.Close())
		}
	}()
	if err := checkHost(cfg.Interface); err != nil {
		return nil, err
	}
	if err := r.load(cfg); err != nil {
		return nil, err
	}
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return nil, err
	}
	r.epoch = time.Duration(now.Nano()) - time.Since(cfg.Epoch)
	if err := r.start(ctx, cfg); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Relay) load(cfg Config) error {
	spec, err := loadProgram()
	if err != nil {
		return err
	}
	err = spec.Variables[programVarSettings].Set(programConstants{
		Interval: uint64(cfg.Interval), Burst: uint64(cfg.Burst) * uint64(cfg.Interval),
		FirstPort: cfg.Media.Port(), LastPort: cfg.LastPort, TrafficClass: cfg.DSCP << 2,
		Ipv6: flag(cfg.Media.Addr().Is6()), Loopback: flag(cfg.Interface.Flags&net.FlagLoopback != 0),
	})
	if err != nil {
		return err
	}
	if err := spec.LoadAndAssign(&r.objects, nil); err != nil {
		return explainLoad(err)
	}
	r.closers = append(r.closers, r.objects.Close)
	r.senders, err = mapTable[programSender](r.objects.Senders)
	if err != nil {
		return err
	}
	r.closers = append(r.closers, r.senders.unmap)
	r.listeners, err = mapTable[programListener](r.objects.Listeners)
	if err != nil {
		return err
	}
	r.closers = append(r.closers, r.listeners.unmap)
	return nil
}

func explainLoad(err error) error {
	if _, refused := errors.AsType[*ebpf.VerifierError](err); !refused && errors.Is(err, unix.EPERM) {
		return errors.New("this process may not load eBPF programs: it needs CAP_BPF and CAP_NET_ADMIN, and the bpf system call")
	}
	return fmt.Errorf("the kernel does not take the program, which needs Linux 5.17: %w", err)
}

// Close detaches the program. No Call, Listener or Sender may be used afterwards.
func (r *Relay) Close() error {
	r.stop()
	r.running.Wait()
	var errs []error
	for i := len(r.closers) - 1; i >= 0; i-- {
		errs = append(errs, r.closers[i]())
	}
	r.closers = nil
	return errors.Join(errs...)
}

func flag(set bool) uint8 {
	if set {
		return 1
	}
	return 0
}
