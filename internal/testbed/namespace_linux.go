package testbed

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// enterNamespace moves the calling thread.
func enterNamespace(target *os.File) error { return unix.Setns(int(target.Fd()), unix.CLONE_NEWNET) }

// openTun makes a device whose IP packets are read from the file, and written to it. It lasts until the file is closed.
func openTun(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening /dev/net/tun: %w", err)
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("making the device %s: %w", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}
