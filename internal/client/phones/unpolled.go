package phones

import (
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/net/ipv4"
)

// unpolled is a socket that Go's poller does not watch. The kernel wakes that poller whenever it frees a packet that has been
// sent. On a veth pair, that costs more than relaying the packet, and the more, the longer the server has taken over it.
type unpolled struct {
	*net.UDPConn // Closed. It is here only because x/net asks for its methods.
	file         *os.File
}

func (u unpolled) SyscallConn() (syscall.RawConn, error) { return u.file.SyscallConn() }

func (u unpolled) Close() error { return u.file.Close() }

// leavePoller makes the socket a blocking one, which is then of use only for batches.
func (s *socket) leavePoller() error {
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return err
	}
	var fd int
	failed := raw.Control(func(original uintptr) { fd, err = syscall.Dup(int(original)) })
	if err := errors.Join(failed, err); err != nil {
		return err
	}
	syscall.CloseOnExec(fd)
	err = errors.Join(s.conn.Close(), syscall.SetNonblock(fd, false))
	conn := unpolled{s.conn.(*net.UDPConn), os.NewFile(uintptr(fd), "media")}
	s.conn, s.PacketConn = conn, ipv4.NewPacketConn(conn)
	return err
}
