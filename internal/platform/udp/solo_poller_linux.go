package udp

import (
	"errors"
	"os"
	"reflect"
	"syscall"
	"time"
	"unsafe"

	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"golang.org/x/sys/unix"
)

// gnet waits in epoll_wait, and a thread in a system call keeps its share of GOMAXPROCS until Go's monitor takes that away,
// which can be 10 ms later. On two cores, a SIP loop and a media loop that both wait would so hold up all other goroutines.
// A SoloPoller therefore has the runtime wait for gnet's epoll descriptor, and calls epoll_wait only when that has an event.

// SoloPoller is a Poller for one socket, which holds no thread while it waits.
type SoloPoller struct {
	poller *Poller
	socket *Socket
	epoll  *os.File // The poller's descriptor, for the runtime.
	waits  syscall.RawConn
}

// NewSoloPoller returns one for the socket.
func NewSoloPoller(s *Socket) (*SoloPoller, error) {
	poller, err := NewPoller()
	if err != nil {
		return nil, err
	}
	p := &SoloPoller{poller: poller, socket: s}
	p.epoll, err = epollFileOf(poller.events)
	if err != nil {
		return nil, errors.Join(err, poller.Close())
	}
	p.waits, err = p.epoll.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// epollFileOf reads a field that gnet does not export. If a version of gnet renames it, every test that opens a SIP socket fails.
func epollFileOf(events *netpoll.Poller) (*os.File, error) {
	field := reflect.ValueOf(events).Elem().FieldByName("fd")
	if !field.CanInt() {
		return nil, errors.New("gnet's poller has no field fd")
	}
	fd, err := unix.FcntlInt(uintptr(field.Int()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("fcntl", err)
	}
	if err := unix.SetNonblock(fd, true); err != nil { // The runtime watches only such files.
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "epoll"), nil
}

// Run calls readable whenever a datagram waits, until Stop or until readable returns an error.
func (p *SoloPoller) Run(readable func() error) error {
	var failure error
	err := p.poller.Watch(p.socket, func() {
		if err := readable(); err != nil {
			failure = errors.Join(err, p.Stop())
		}
		_ = p.waits.Read(hasEvent) // It fails only after Stop.
	})
	if err != nil {
		return err
	}
	err = p.poller.Run()
	return errors.Join(failure, err)
}

func hasEvent(epoll uintptr) bool {
	request, noWait := unix.PollFd{Fd: int32(epoll), Events: unix.POLLIN}, unix.Timespec{}
	ready, _, _ := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&request)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
	return ready != 0
}

// Unwatched runs work, during which a datagram wakes no thread. It is for a readable function that reads on a timer for a while.
// After an error, the socket may no longer be watched.
func (p *SoloPoller) Unwatched(work func()) error {
	if err := p.poller.events.Delete(p.socket.fd); err != nil {
		return err
	}
	work()
	return p.poller.events.AddRead(&netpoll.PollAttachment{FD: p.socket.fd}, false)
}

// Stop has Run return soon, even if it has not begun yet. It does not block.
func (p *SoloPoller) Stop() error {
	// gnet runs the task that stops it only after the readable function of the same turn, so that must not wait.
	return errors.Join(p.epoll.SetReadDeadline(time.Unix(1, 0)), p.poller.Stop())
}

// Close frees a SoloPoller that is not running. It leaves the socket open.
func (p *SoloPoller) Close() error { return errors.Join(p.epoll.Close(), p.poller.Close()) }
