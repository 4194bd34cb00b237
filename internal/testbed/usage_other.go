//go:build !linux

package testbed

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"time"
)

// usageOf asks ps, which gives KiB and [HOURS:]MINUTES:SECONDS.
func usageOf(pid int) (u Usage, err error) {
	out, err := exec.Command("ps", "-o", "rss=", "-o", "time=", "-p", strconv.Itoa(pid)).Output()
	if err != nil {
		return u, err
	}
	var clock string
	if _, err := fmt.Sscan(string(out), &u.RSS, &clock); err != nil {
		return u, err
	}
	u.RSS *= 1024
	for part := range strings.SplitSeq(clock, ":") {
		d, err := time.ParseDuration(part + "s")
		if err != nil {
			return u, err
		}
		u.CPU = u.CPU*60 + d
	}
	return u, nil
}
