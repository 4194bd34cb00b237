package memory

import (
	"fmt"
	"math"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

// allowance is the least of the machine's memory, the limits of the process's control groups, and the address space that is left.
func allowance() int64 {
	least := int64(math.MaxInt64)
	var machine unix.Sysinfo_t
	if unix.Sysinfo(&machine) == nil {
		least = int64(machine.Totalram) * int64(machine.Unit)
	}
	var space unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_AS, &space) == nil && space.Cur < math.MaxInt64 {
		mapped := numberIn("/proc/self/statm", 0) * int64(os.Getpagesize())
		least = min(least, int64(space.Cur)-mapped)
	}
	groups, _ := os.ReadFile("/proc/self/cgroup") // Without the file, there are no groups to look at.
	_, group, _ := strings.Cut(string(groups), "0::")
	for group = path.Join("/", strings.TrimSpace(group)); ; group = path.Dir(group) {
		least = min(least, numberIn(path.Join("/sys/fs/cgroup", group, "memory.max"), math.MaxInt64))
		if group == "/" {
			return least
		}
	}
}

// numberIn returns the number that a file begins with. A group with no limit has "max" there.
func numberIn(file string, fallback int64) (n int64) {
	text, _ := os.ReadFile(file)
	if _, err := fmt.Sscan(string(text), &n); err != nil {
		return fallback
	}
	return n
}
