package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// usageOf reads schedstat, which counts nanoseconds where stat samples clock ticks.
func usageOf(pid int) (u Usage, err error) {
	var size, resident int64
	if err := scanFile(fmt.Sprintf("/proc/%d/statm", pid), &size, &resident); err != nil {
		return u, err
	}
	u.RSS = resident * int64(os.Getpagesize())
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, thread := range threads {
		var ran int64
		if scanFile(thread, &ran) == nil { // A thread may have ended since it was listed.
			u.CPU += time.Duration(ran)
		}
		children, _ := os.ReadFile(filepath.Join(filepath.Dir(thread), "children"))
		for child := range strings.FieldsSeq(string(children)) {
			id, _ := strconv.Atoi(child)
			worker, _ := usageOf(id) // It too may have ended.
			u.CPU += worker.CPU
		}
	}
	return u, err
}

func scanFile(path string, values ...any) error {
	text, err := os.ReadFile(path)
	if err == nil {
		_, err = fmt.Sscan(string(text), values...)
	}
	return err
}
