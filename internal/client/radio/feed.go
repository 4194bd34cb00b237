package radio

import (
	"context"
	"slices"
	"sync"
)

// feedLength bounds what a feed that nobody reads can hold.
const feedLength = 1024

// Feed is a queue of things that happened, oldest first. When it is full, the oldest makes way.
type Feed[T any] struct {
	mu      sync.Mutex
	items   []T
	err     error
	changed signal
}

// Next takes the oldest item, waiting for one if need be.
func (f *Feed[T]) Next(ctx context.Context) (T, error) {
	return f.Await(ctx, func(T) bool { return true })
}

// Await takes items until one matches, and returns it.
func (f *Feed[T]) Await(ctx context.Context, match func(T) bool) (item T, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for {
		if i := slices.IndexFunc(f.items, match); i >= 0 {
			item, f.items = f.items[i], f.items[i+1:]
			return item, nil
		}
		f.items = nil
		if f.err != nil {
			return item, f.err
		}
		if err := f.changed.wait(ctx, &f.mu); err != nil {
			return item, err
		}
	}
}

// Drain takes all the items that are there now.
func (f *Feed[T]) Drain() []T {
	f.mu.Lock()
	defer f.mu.Unlock()
	items := f.items
	f.items = nil
	return items
}

func (f *Feed[T]) add(item T) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.items) == feedLength {
		f.items = f.items[1:]
	}
	f.items = append(f.items, item)
	f.changed.raise()
}

// close makes err the answer to readers, once they have taken what is left.
func (f *Feed[T]) close(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.err = err
	f.changed.raise()
}

// signal is a condition variable that a context can interrupt. Its methods need the owner's lock.
type signal struct{ raised chan struct{} }

func (s *signal) wait(ctx context.Context, mu *sync.Mutex) error {
	if s.raised == nil {
		s.raised = make(chan struct{})
	}
	raised := s.raised
	mu.Unlock()
	defer mu.Lock()
	select {
	case <-raised:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s *signal) raise() {
	if s.raised != nil {
		close(s.raised)
		s.raised = nil
	}
}
