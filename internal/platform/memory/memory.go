// Package memory tells whether there is room for a large piece of work. Go cannot fail an allocation: it ends the process.
package memory

import (
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Adopt makes most of what the system lets this process have the collector's limit, unless GOMEMLIMIT has set one.
// Without a limit, the collector lets the heap grow to twice what is in use.
func Adopt() {
	if allowed := allowance(); os.Getenv("GOMEMLIMIT") == "" && allowed != math.MaxInt64 {
		debug.SetMemoryLimit(allowed / 10 * 8)
	}
}

// Fits reports whether so many more bytes leave a quarter of the collector's limit free. With no limit, anything fits.
func Fits(bytes int) bool {
	limit := debug.SetMemoryLimit(-1) / 4 * 3
	switch {
	case int64(bytes) > limit:
		return false
	case heap()+int64(bytes) <= limit:
		return true
	}
	runtime.GC() // Much of the heap may be garbage.
	return heap()+int64(bytes) <= limit
}

func heap() int64 {
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}
