//go:build !linux

package kernel

import (
	"context"
	"errors"
	"net"
	"net/netip"
)

var errNotLinux = errors.New("only Linux can relay voice in its kernel")

func checkHost(*net.Interface) error { return errNotLinux }

func (*Relay) start(context.Context, Config) error { return errNotLinux }

// RemoveLeftover finds nothing on this system.
func RemoveLeftover(netip.AddrPort) (found bool, _ error) { return false, nil }
