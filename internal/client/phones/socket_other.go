//go:build !linux

package phones

import (
	"errors"
	"syscall"
)

func onDevice(string) func(string, string, syscall.RawConn) error {
	return func(string, string, syscall.RawConn) error {
		return errors.New("a bank of phones needs Linux, where all of 127.0.0.0/8 is loopback")
	}
}
