package udp

import (
	"errors"
	"maps"
	"sync/atomic"

	gneterrors "github.com/panjf2000/gnet/v2/pkg/errors"
	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"github.com/panjf2000/gnet/v2/pkg/queue"
)

// Poller is gnet's event loop, with the reading left to its caller. gnet's own UDP engine would read one datagram at a time,
// and allocate for each.
type Poller struct {
	events *netpoll.Poller
	// readable is by descriptor. Watch replaces the map, so Run needs no lock.
	readable atomic.Pointer[map[int]func()]
}

// NewPoller returns one that watches nothing yet.
func NewPoller() (*Poller, error) {
	events, err := netpoll.OpenPoller()
	if err != nil {
		return nil, err
	}
	p := &Poller{events: events}
	p.readable.Store(&map[int]func(){})
	return p, nil
}

// Watch has Run call readable once in each turn in which a datagram waits in the socket. So a flooded socket
// cannot starve the rest. Watch may be called during Run, but by only one goroutine at a time.
func (p *Poller) Watch(s *Socket, readable func()) error {
	before := p.readable.Load()
	after := maps.Clone(*before)
	after[s.fd] = readable
	p.readable.Store(&after)
	err := p.events.AddRead(&netpoll.PollAttachment{FD: s.fd}, false)
	if err != nil {
		p.readable.Store(before)
	}
	return err
}

// Run calls the functions of Watch and Do, one at a time, until Stop.
func (p *Poller) Run() error {
	err := p.events.Polling(func(fd int, _ netpoll.IOEvent, _ netpoll.IOFlags) error {
		(*p.readable.Load())[fd]()
		return nil
	})
	if errors.Is(err, gneterrors.ErrEngineShutdown) {
		return nil
	}
	return err
}

// Do has Run call a function soon. It does not block.
func (p *Poller) Do(task func()) error { return p.events.Trigger(queue.HighPriority, runTask, task) }

func runTask(task any) error {
	task.(func())()
	return nil
}

// Stop has Run return soon, even if it has not begun yet. It does not block.
func (p *Poller) Stop() error {
	return p.events.Trigger(queue.HighPriority, func(any) error { return gneterrors.ErrEngineShutdown }, nil)
}

// Close frees a Poller that is not running. It leaves the sockets open.
func (p *Poller) Close() error { return p.events.Close() }
