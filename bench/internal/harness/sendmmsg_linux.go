package harness

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"holdfast/internal/client/phones"
)

// BareFanOut is the least that fan-out can cost: one thread that sleeps, and hands each
// group's packets to sendmmsg. It reads nothing and decides nothing. It returns that thread's CPU time.
func BareFanOut(ctx context.Context, from netip.Addr, groups [][]netip.AddrPort, frames int) (time.Duration, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if err := unix.Bind(fd, &unix.SockaddrInet4{Addr: from.As4()}); err != nil {
		return 0, err
	}
	type mmsghdr struct {
		unix.Msghdr
		size uint32
	}
	packet := phones.Packet(0)
	vector := &unix.Iovec{Base: &packet[0]}
	vector.SetLen(len(packet))
	batches := make([][]mmsghdr, len(groups))
	for i, listeners := range groups {
		for _, to := range listeners {
			port := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, to.Port()))
			name := &unix.RawSockaddrInet4{Family: unix.AF_INET, Port: port, Addr: to.Addr().As4()}
			header := unix.Msghdr{Name: (*byte)(unsafe.Pointer(name)), Namelen: unix.SizeofSockaddrInet4, Iov: vector, Iovlen: 1}
			batches[i] = append(batches[i], mmsghdr{Msghdr: header})
		}
	}

	var before, after unix.Timespec
	err = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &before)
	for turn, start := 0, time.Now(); turn < frames*len(groups) && err == nil; turn++ {
		due := start.Add(phones.FrameTime * time.Duration(turn) / time.Duration(len(groups)))
		wait := unix.NsecToTimespec(max(0, int64(time.Until(due))))
		_ = unix.Nanosleep(&wait, nil) // A signal only ends the wait early.
		batch := batches[turn%len(groups)]
		_, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&batch[0])), uintptr(len(batch)), 0, 0, 0)
		if errno != 0 {
			return 0, errno
		}
		err = context.Cause(ctx)
	}
	err = errors.Join(err, unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &after))
	return time.Duration(after.Nano() - before.Nano()), err
}
