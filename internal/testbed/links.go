package testbed

import (
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// Not every kernel has netem, so this process carries the packets between the hosts' tun devices itself.
// They are IP packets, so the hosts' TCP feels the delay, the loss and the queue as it would on a real link.

// Quality describes one direction of a link. The zero value is a perfect link.
type Quality struct {
	Delay time.Duration
	Loss  float64 // The share of packets that is lost, each by its own chance.
	Rate  int     // In bits a second; 0 for no limit.
}

const (
	// maxQueueTime is the buffer in front of a link with a rate limit. A packet that would wait longer is dropped.
	maxQueueTime = 50 * time.Millisecond
	// maxInFlight bounds the packets on one link, and maxPacket is the devices' MTU.
	maxInFlight = 8192
	maxPacket   = 1500
	// destinationHost is where an IPv4 header has the last byte of the destination, which numbers the hosts from 1.
	destinationHost = 19
)

// linkNetwork joins each host to each other by a link of its own.
type linkNetwork struct {
	devices []atomic.Pointer[os.File] // Nil while a host has no power.
	links   [][]link                  // By source and destination.
	quality atomic.Pointer[Quality]
	carried atomic.Int64
	reading sync.WaitGroup
}

type link struct {
	cuts     atomic.Int32
	inFlight chan packet

	mu        sync.Mutex
	busyUntil time.Time // When all that is queued will have been sent.
}

type packet struct {
	data []byte
	due  time.Time
}

func newLinkNetwork(hosts int) *linkNetwork {
	n := &linkNetwork{devices: make([]atomic.Pointer[os.File], hosts), links: make([][]link, hosts)}
	n.shape(Quality{})
	for from := range n.links {
		n.links[from] = make([]link, hosts)
		for to := range n.links[from] {
			l := &n.links[from][to]
			l.inFlight = make(chan packet, maxInFlight)
			go n.deliver(l, to)
		}
	}
	return n
}

func (n *linkNetwork) shape(q Quality) { n.quality.Store(&q) }

func (n *linkNetwork) cut(from, to int) (heal func()) {
	l := &n.links[from][to]
	l.cuts.Add(1)
	return sync.OnceFunc(func() { l.cuts.Add(-1) })
}

// attach makes a host's device, in this process's namespace.
func (n *linkNetwork) attach(host int, name string) error {
	device, err := openTun(name)
	if err != nil {
		return err
	}
	n.devices[host].Store(device)
	n.reading.Go(func() { n.read(host, device) })
	return nil
}

func (n *linkNetwork) detach(host int) {
	if device := n.devices[host].Swap(nil); device != nil {
		device.Close()
	}
}

// close must follow the detaching of every host.
func (n *linkNetwork) close() {
	n.reading.Wait()
	for from := range n.links {
		for to := range n.links[from] {
			close(n.links[from][to].inFlight)
		}
	}
}

func (n *linkNetwork) read(from int, device *os.File) {
	for {
		data := make([]byte, maxPacket)
		size, err := device.Read(data)
		if err != nil {
			return
		}
		to := int(data[destinationHost]) - 1
		if isIPv4 := data[0]>>4 == 4; isIPv4 && to >= 0 && to < len(n.links) {
			n.links[from][to].send(data[:size], n.quality.Load())
		}
	}
}

func (l *link) send(data []byte, q *Quality) {
	if l.cuts.Load() > 0 || rand.Float64() < q.Loss {
		return
	}
	sent, queued := l.enqueue(len(data), q.Rate)
	if !queued {
		return
	}
	select {
	case l.inFlight <- packet{data, sent.Add(q.Delay)}:
	default:
	}
}

// enqueue returns when a packet's last bit will have left, unless the queue is full.
func (l *link) enqueue(size, rate int) (sent time.Time, queued bool) {
	now := time.Now()
	if rate == 0 {
		return now, true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	wait := max(0, l.busyUntil.Sub(now))
	if wait > maxQueueTime {
		return sent, false
	}
	l.busyUntil = now.Add(wait + time.Duration(size*8)*time.Second/time.Duration(rate))
	return l.busyUntil, true
}

func (n *linkNetwork) deliver(l *link, to int) {
	for p := range l.inFlight {
		time.Sleep(time.Until(p.due))
		if device := n.devices[to].Load(); device != nil {
			size, _ := device.Write(p.data) // A packet for a device that is not up yet is lost, as it would be on a wire.
			n.carried.Add(int64(size))
		}
	}
}
