package testbed

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// namespace is a network namespace, and the idle process that keeps it in being.
type namespace struct{ *Process }

func newNamespace() (*namespace, error) {
	holder := exec.Command("unshare", "--net", "sh", "-c", "echo && exec sleep infinity")
	started, err := holder.StdoutPipe()
	if err != nil {
		return nil, err
	}
	process, err := Launch(holder)
	if err != nil {
		return nil, err
	}
	if _, err := started.Read(make([]byte, 1)); err != nil {
		return nil, fmt.Errorf("making a network namespace: %w", err)
	}
	return &namespace{process}, nil
}

// enter returns a command that becomes the program after it, in the namespace.
func (ns *namespace) enter() []string {
	return []string{"nsenter", "--net", "--target", strconv.Itoa(ns.PID())}
}

// shell runs commands until one fails, in the namespace that enter leads to, or for nil in this one.
func shell(enter []string, commands ...string) error {
	line := slices.Concat(enter, []string{"sh", "-ec", strings.Join(commands, "\n")})
	if out, err := exec.Command(line[0], line[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w: %s", commands, err, out)
	}
	return nil
}

// dial connects from inside the namespace, so that a node's API can be reached whatever is wrong with its networks.
func (ns *namespace) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = ns.run(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// run runs work on a thread that is in the namespace.
func (ns *namespace) run(work func() error) error {
	target, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", ns.PID()))
	if err != nil {
		return err
	}
	defer target.Close()
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // It stays locked, so the thread ends with this goroutine, and nothing else runs in the namespace.
		err = enterNamespace(target)
		if err == nil {
			err = work()
		}
	}()
	<-done
	return err
}
