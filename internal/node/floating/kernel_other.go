//go:build !linux

package floating

import (
	"errors"
	"net"
	"net/netip"
)

var errNotLinux = errors.New("floating addresses work only on Linux")

func add(*net.Interface, netip.Addr) error      { return errNotLinux }
func remove(*net.Interface, netip.Addr) error   { return errNotLinux }
func announce(*net.Interface, netip.Addr) error { return errNotLinux }
func mayAnnounce() error                        { return errNotLinux }

func withPresentMAC(on *net.Interface) (*net.Interface, error) { return on, nil }
