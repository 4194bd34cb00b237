package udp

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

var anyPort = netip.MustParseAddrPort("127.0.0.1:0")

func bind(t *testing.T, address netip.AddrPort, options Options) (*Socket, netip.AddrPort) {
	options.Buffer = 1 << 20
	s, err := Bind(address, options)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	local, err := unix.Getsockname(s.Descriptor())
	require.NoError(t, err)
	return s, netip.AddrPortFrom(address.Addr(), uint16(local.(*unix.SockaddrInet4).Port))
}

func newPoller(t *testing.T) *Poller {
	p, err := NewPoller()
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	return p
}

func TestABatchArrivesWithoutTheDatagramThatFailed(t *testing.T) {
	sender, source := bind(t, anyPort, Options{})
	receiver, destination := bind(t, anyPort, Options{})
	w := NewWriter(4)
	w.Add(destination, []byte("one"), nil)
	w.Add(anyPort, []byte("port 0 is no destination"), nil)
	w.Add(destination, []byte("t"), []byte("wo"))
	w.Add(destination, []byte("three is cut short"), nil)
	require.Equal(t, 3, w.Flush(sender))
	require.Zero(t, w.Flush(sender), "nothing is sent twice")

	var got []string
	p, r := newPoller(t), NewReader(2, 5)
	require.NoError(t, p.Watch(receiver, func() {
		for i := range r.Read(receiver) {
			from, data := r.Datagram(i)
			require.Equal(t, source, from)
			got = append(got, string(data))
		}
		if len(got) == 3 {
			require.NoError(t, p.Stop())
		}
	}))
	require.NoError(t, p.Run())
	require.ElementsMatch(t, []string{"one", "two", "three"}, got)
}

func TestASoloPollerReportsWhatArrivedWhileItWasNotWatching(t *testing.T) {
	s, address := bind(t, anyPort, Options{})
	p, err := NewSoloPoller(s)
	require.NoError(t, err)
	defer p.Close()
	got, stopped, r := make(chan string), make(chan error), NewReader(1, 16)
	go func() {
		stopped <- p.Run(func() error {
			r.Read(s)
			_, data := r.Datagram(0)
			got <- string(data)
			if string(data) != "busy" {
				return nil
			}
			return p.Unwatched(func() { _ = s.WriteTo([]byte("meanwhile"), address) })
		})
	}()

	require.NoError(t, s.WriteTo([]byte("busy"), address))
	require.Equal(t, "busy", <-got)
	require.Equal(t, "meanwhile", <-got)
	require.NoError(t, s.WriteTo([]byte("later"), address))
	require.Equal(t, "later", <-got)
	require.NoError(t, p.Stop())
	require.NoError(t, <-stopped)
}

func TestTasksRunInOrderUntilTheStop(t *testing.T) {
	var ran []int
	p := newPoller(t)
	for i := range 3 {
		require.NoError(t, p.Do(func() { ran = append(ran, i) }))
	}
	require.NoError(t, p.Stop())
	require.NoError(t, p.Run())
	require.Equal(t, []int{0, 1, 2}, ran)
}

func TestAnAddressIsSharedOnlyOnRequest(t *testing.T) {
	_, taken := bind(t, anyPort, Options{})
	_, err := Bind(taken, Options{ReusePort: true})
	require.ErrorIs(t, err, unix.EADDRINUSE)

	_, shared := bind(t, anyPort, Options{ReusePort: true})
	_, again := bind(t, shared, Options{ReusePort: true})
	require.Equal(t, shared, again)
}

func TestDatagramsAllocateNothing(t *testing.T) {
	s, address := bind(t, anyPort, Options{})
	r, w, data := NewReader(2, 16), NewWriter(1), []byte("voice")
	require.Zero(t, testing.AllocsPerRun(100, func() {
		w.Add(address, data, data)
		w.Flush(s)
		_ = s.WriteTo(data, address)
		r.Read(s)
	}))
}
