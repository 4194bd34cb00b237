package testbed

import (
	"context"
	"errors"
	"os/exec"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"
)

// guardScript kills a process when its own input closes with nothing said, as it does when
// we die in any way. Unlike Linux's parent-death signal, this works on macOS too.
const guardScript = `trap '' INT TERM HUP; read -r _ || kill -KILL "$0"`

// Process is a child that cannot outlive this program.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error
	// halted says that we have stopped or ended it, so it is not expected to answer.
	halted atomic.Bool
}

// Usage is what a process has consumed.
type Usage struct {
	CPU time.Duration // Of all its threads and running children, since it started.
	RSS int64         // Bytes resident now.
}

// Launch starts cmd.
func Launch(cmd *exec.Cmd) (*Process, error) {
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	guard := exec.Command("sh", "-c", guardScript, strconv.Itoa(cmd.Process.Pid))
	guardInput, err := guard.StdinPipe()
	if err == nil {
		err = guard.Start()
	}
	if err != nil {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		return nil, err
	}
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		_, _ = guardInput.Write([]byte("exited\n"))
		_ = guard.Wait()
		close(p.exited)
	}()
	return p, nil
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Kill sends SIGKILL, and waits until the process is gone.
func (p *Process) Kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// Stop sends SIGSTOP, and waits until every thread is frozen. The process's sockets stay open, and fill.
func (p *Process) Stop() {
	if !p.running() || p.Exited() {
		return
	}
	p.signal(syscall.SIGSTOP)
	for {
		if _, err := syscall.Wait4(p.PID(), nil, syscall.WUNTRACED, nil); !errors.Is(err, syscall.EINTR) {
			return
		}
	}
}

// Continue undoes Stop.
func (p *Process) Continue() { p.signal(syscall.SIGCONT) }

// Terminate sends SIGTERM, and then is like Wait.
func (p *Process) Terminate(ctx context.Context) error {
	p.signal(syscall.SIGTERM)
	return p.Wait(ctx)
}

// Wait waits for the process to exit. The error is nil only for exit status 0.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-p.exited:
		return p.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Exited reports whether the process is gone.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Crashed reports whether the process has exited though nobody told it to.
func (p *Process) Crashed() bool { return p.Exited() && p.running() }

// Usage returns what the process has consumed so far.
func (p *Process) Usage() (Usage, error) { return usageOf(p.PID()) }

func (p *Process) running() bool { return !p.halted.Load() }

func (p *Process) signal(s syscall.Signal) {
	p.halted.Store(s != syscall.SIGCONT)
	_ = p.cmd.Process.Signal(s) // It fails only for a process that has exited.
}
