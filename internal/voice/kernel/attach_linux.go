package kernel

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"holdfast/internal/platform/wake"
)

// The program is a filter of the interface's clsact qdisc. Unlike a TCX link, such a filter outlives its process with no pin in a
// BPF file system, which a container or a confined service lacks. It holds the program and its tables, so voice goes on after a crash.

const (
	// filterPriority is late, so that an operator's own filters see each packet first.
	filterPriority = 60000
	// attachmentCheck is how soon a filter that something else has removed is put back. Meanwhile the sockets get all packets.
	attachmentCheck = 2 * time.Second
)

func checkHost(on *net.Interface) error {
	link, err := netlink.LinkByIndex(on.Index)
	if err != nil {
		return err
	}
	if kind := link.Attrs().EncapType; kind != "ether" && kind != "loopback" {
		return fmt.Errorf("the interface %s is not Ethernet", on.Name)
	}
	if addresses, err := on.Addrs(); err == nil && len(addresses) == 0 {
		return fmt.Errorf("the interface %s has no IP address, so no voice can leave by it", on.Name)
	}
	return nil
}

func (r *Relay) start(ctx context.Context, cfg Config) error {
	held, err := claim(cfg.Media)
	if err != nil {
		return err
	}
	r.closers = append(r.closers, held.Close)
	a := &attachment{link: linkOf(cfg.Interface), name: filterName(cfg.Media), program: r.objects.Relay}
	r.closers = append(r.closers, a.detach)
	if err := a.attach(); err != nil {
		return err
	}
	r.running.Go(func() { a.keep(ctx, cfg.Logger) })
	r.running.Go(func() { (&routing{hops: r.nextHops, on: cfg.Interface, logger: cfg.Logger}).run(ctx) })
	return nil
}

// RemoveLeftover removes the program that a node with this media address has left at its crash, and reports whether there was one.
func RemoveLeftover(media netip.AddrPort) (found bool, _ error) {
	held, err := claim(media)
	if err != nil {
		return false, err
	}
	defer held.Close()
	interfaces, err := net.Interfaces()
	for i := range interfaces {
		a := &attachment{link: linkOf(&interfaces[i]), name: filterName(media), ownsQdisc: true}
		if a.isAttached() {
			found, err = true, errors.Join(err, a.detach())
		}
	}
	return found, err
}

func linkOf(on *net.Interface) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: on.Index, Name: on.Name}}
}

type attachment struct {
	link    netlink.Link
	name    string
	program *ebpf.Program
	// ownsQdisc says that the qdisc may go with its last filter, since nobody can have been keeping it empty on purpose.
	ownsQdisc bool
}

func (a *attachment) qdisc() netlink.Qdisc {
	attributes := netlink.QdiscAttrs{LinkIndex: a.link.Attrs().Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	return &netlink.Clsact{QdiscAttrs: attributes}
}

func (a *attachment) filter() *netlink.BpfFilter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: a.link.Attrs().Index, Parent: netlink.HANDLE_MIN_INGRESS, Priority: filterPriority, Protocol: unix.ETH_P_ALL,
			Handle: max(1, crc32.ChecksumIEEE([]byte(a.name))),
		},
		Name: a.name, DirectAction: true, Fd: -1,
	}
}

// filters returns none where there is no qdisc.
func (a *attachment) filters(parent uint32) []netlink.Filter {
	filters, _ := netlink.FilterList(a.link, parent)
	return filters
}

func (a *attachment) isAttached() bool {
	return slices.ContainsFunc(a.filters(netlink.HANDLE_MIN_INGRESS), func(f netlink.Filter) bool {
		program, ok := f.(*netlink.BpfFilter)
		return ok && program.Name == a.name
	})
}

func (a *attachment) attach() error {
	err := netlink.QdiscAdd(a.qdisc())
	a.ownsQdisc = a.ownsQdisc || err == nil || len(a.filters(netlink.HANDLE_MIN_INGRESS)) > 0
	if err == nil || errors.Is(err, unix.EEXIST) {
		filter := a.filter()
		filter.Fd = a.program.FD()
		err = netlink.FilterReplace(filter)
	}
	if err != nil {
		return fmt.Errorf("attach the program to %s, which needs the kernel's sch_ingress and cls_bpf: %w", a.link.Attrs().Name, err)
	}
	return nil
}

func (a *attachment) keep(ctx context.Context, logger *slog.Logger) {
	for failing := false; wake.Sleep(ctx, attachmentCheck) == nil; {
		if a.isAttached() {
			continue
		}
		err := a.attach()
		if err == nil {
			logger.Warn("something removed the kernel relay, so it was attached again", "interface", a.link.Attrs().Name)
		} else if !failing {
			logger.Error("something removed the kernel relay, so voice is relayed in user space", "cause", err)
		}
		failing = err != nil
	}
}

func (a *attachment) detach() error {
	if a.isAttached() {
		if err := netlink.FilterDel(a.filter()); err != nil {
			return fmt.Errorf("detach the kernel relay from %s: %w", a.link.Attrs().Name, err)
		}
	}
	if a.ownsQdisc && len(a.filters(netlink.HANDLE_MIN_INGRESS))+len(a.filters(netlink.HANDLE_MIN_EGRESS)) == 0 {
		_ = netlink.QdiscDel(a.qdisc()) // It fails for a qdisc of another kind, which is not ours then.
	}
	return nil
}
