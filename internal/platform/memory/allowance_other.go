//go:build !linux

package memory

import "math"

func allowance() int64 { return math.MaxInt64 }
