//go:build !linux

package sip

import "time"

// lagOf is unknown here, so only the wait for commits shows an overload.
func lagOf(int, time.Time) time.Duration { return 0 }
