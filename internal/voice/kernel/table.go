package kernel

import (
	"fmt"
	"sync"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// quarantine is how long a freed entry stays as it is. The program may have read its index just before, and takes no lock.
const quarantine = time.Second

// table is an array of the program's, in this process's memory. So a change or a look at a counter is no system call.
type table[T any] struct {
	memory  []byte
	entries []T

	mu    sync.Mutex
	used  uint32       // The highest index that has ever been given out. Index 0 never is.
	freed []freedEntry // Oldest first.
}

type freedEntry struct {
	index uint32
	at    time.Time
}

func mapTable[T any](array *ebpf.Map) (*table[T], error) {
	size := int(array.ValueSize()) * int(array.MaxEntries())
	memory, err := unix.Mmap(array.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map a table of the kernel's: %w", err)
	}
	return &table[T]{memory: memory, entries: unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), array.MaxEntries())}, nil
}

func (t *table[T]) unmap() error { return unix.Munmap(t.memory) }

// allocate returns 0 if the table is full.
func (t *table[T]) allocate() (index uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.freed) > 0 && time.Since(t.freed[0].at) >= quarantine {
		index, t.freed = t.freed[0].index, t.freed[1:]
		return index
	}
	if int(t.used) == len(t.entries)-1 {
		return 0
	}
	t.used++
	return t.used
}

func (t *table[T]) free(index uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.freed = append(t.freed, freedEntry{index, time.Now()})
}
