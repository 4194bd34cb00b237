package harness

import (
	"fmt"
	"os"
	"strings"
	"time"
)

// kthreadd is the process that starts all of Linux's own threads.
const kthreadd = "2"

// KernelThreads is the CPU time that each of the kernel's own threads has spent, by its ID. They finish disk writes, keep the
// file system's journal and free sockets, and no process is charged for that. A container sees none of them.
type KernelThreads map[string]time.Duration

// ReadKernelThreads returns the totals so far.
func ReadKernelThreads() KernelThreads {
	threads := KernelThreads{}
	name, _ := os.ReadFile("/proc/" + kthreadd + "/comm")
	if strings.TrimSpace(string(name)) != "kthreadd" {
		return threads
	}
	processes, _ := os.ReadDir("/proc")
	for _, process := range processes {
		id := process.Name()
		status, _ := os.ReadFile("/proc/" + id + "/status") // Not every entry is a process, and one may have ended since.
		if !strings.Contains(string(status), "\nPPid:\t"+kthreadd+"\n") {
			continue
		}
		schedstat, _ := os.ReadFile("/proc/" + id + "/schedstat")
		var spent time.Duration
		if _, err := fmt.Sscan(string(schedstat), &spent); err == nil {
			threads[id] = spent
		}
	}
	return threads
}

// Since returns what they have spent together since an earlier reading.
func (k KernelThreads) Since(before KernelThreads) (spent time.Duration) {
	for id, total := range k {
		spent += max(0, total-before[id])
	}
	return spent
}
