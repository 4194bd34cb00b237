package main

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// timerSlack is how late the kernel may end a sleep. Its own default is 50 µs.
const timerSlack = 400 * time.Microsecond

// setTimerSlack slows Go's monitor thread, which sleeps 20 µs at a time for as long as disk syncs and
// other system calls keep coming. Its wake-ups would be a sixth of a busy node's CPU. No timer of ours is finer than a millisecond.
func setTimerSlack() {
	_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0) // A build with cgo goes without.
}
