package media

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const (
	tapName  = "tap0"
	tapDSCP  = 46
	ethernet = 14
	// offloadHeader is struct virtio_net_hdr, by which a frame can leave its checksum to the kernel, as one from a container does.
	offloadHeader = 10
)

var (
	hostMAC   = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	routerMAC = net.HardwareAddr{2, 0, 0, 0, 0, 0xfe}
)

// tap is an Ethernet interface whose other end is the test. So the test is a router, with any
// number of radios behind it, and sees each frame as a wire would carry it.
type tap struct {
	t    testing.TB
	fd   int
	ipv6 bool
}

// datagram is what a frame carries. Its checksums have been checked.
type datagram struct {
	from, to netip.AddrPort
	nextHop  string
	dscp     uint8
	data     []byte
}

func onEachFamily(t *testing.T, test func(t *testing.T, wire *tap)) {
	if !inKernel {
		t.Skip("TestEverythingInTheKernel runs it")
	}
	t.Run("IPv4", func(t *testing.T) { test(t, newTap(t, false)) })
	t.Run("IPv6", func(t *testing.T) { test(t, newTap(t, true)) })
}

func newTap(t testing.TB, ipv6 bool) *tap {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, unix.Close(fd)) })
	request, err := unix.NewIfreq(tapName)
	require.NoError(t, err)
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	require.NoError(t, unix.IoctlIfreq(fd, unix.TUNSETIFF, request))

	w := &tap{t, fd, ipv6}
	w.ip("link set %s address %s txqueuelen 16384 up", tapName, hostMAC)
	for host := 1; host <= 2; host++ {
		w.ip("address add %s dev %s %s", netip.PrefixFrom(w.near(host), w.near(0).BitLen()-8), tapName, map[bool]string{true: "nodad"}[ipv6])
	}
	w.ip("neighbour add %s lladdr %s dev %s", w.near(254), routerMAC, tapName)
	w.ip("route add %s via %s", w.farSubnet(), w.near(254))
	return w
}

func (w *tap) ip(format string, args ...any) string {
	w.t.Helper()
	out, err := exec.Command("ip", strings.Fields(fmt.Sprintf(format, args...))...).CombinedOutput()
	require.NoError(w.t, err, "%s", out)
	return string(out)
}

// near returns an address on the link. The host has 1 and 2, and the router 254.
func (w *tap) near(host int) netip.Addr {
	if w.ipv6 {
		return netip.MustParseAddr(fmt.Sprintf("2001:db8:1::%x", host))
	}
	return netip.AddrFrom4([4]byte{192, 0, 2, byte(host)})
}

// far returns an address behind the router.
func (w *tap) far(host uint64, port uint16) netip.AddrPort {
	if w.ipv6 {
		return netip.AddrPortFrom(netip.MustParseAddr(fmt.Sprintf("2001:db8:2:ffff:ffff:ffff:ffff:%x", host)), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(host >> 8), byte(host)}), port)
}

func (w *tap) farSubnet() netip.Prefix {
	first := w.far(0, 0).Addr()
	return netip.PrefixFrom(first, first.BitLen()-16)
}

// member is a leg of call 1 on lane 0, at a host of its own.
func (w *tap) member(id uint64, changes ...func(*Leg)) Leg {
	place := func(l *Leg) { l.Audio, l.RTCP, l.Floor = w.far(id, 4000), w.far(id, 4001), w.far(id, 4002) }
	return member(id, slices.Insert(changes, 0, place)...)
}

// relay starts one on an address of the host's.
func (w *tap) relay(host int, useKernel bool, pausedWithin func(time.Duration) bool) *rig {
	registry := prometheus.NewRegistry()
	config := Config{
		Address: w.near(host), FirstPort: 20000, Blocks: 1, Lanes: 2, VoiceDSCP: tapDSCP,
		PausedWithin: pausedWithin, Metrics: registry, Logger: slog.New(slog.DiscardHandler),
	}
	if useKernel {
		config.KernelInterface, config.KernelRequired = tapName, true
	}
	relay, err := Open(config)
	require.NoError(w.t, err)
	w.t.Cleanup(func() { require.NoError(w.t, relay.Close()) })
	r := &rig{relay.Block(0), w.t, relay, config, registry}
	for lane := range config.Lanes {
		_, err := r.Open(lane)
		require.NoError(w.t, err)
	}
	for host := range uint64(16) {
		r.prepareKernel(w.far(host, 0).Addr())
	}
	return r
}

func (r *rig) audioPort(lane int) netip.AddrPort { return r.lanes[lane].ports[audioChannel].address }

// onesComplementSum is that of RFC 1071. Data with a right checksum gives 0xffff.
func onesComplementSum(parts ...[]byte) uint16 {
	data, sum := append(slices.Concat(parts...), 0), 0
	for i := 0; i+1 < len(data); i += 2 {
		sum += int(binary.BigEndian.Uint16(data[i:]))
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}

func pseudoHeader(from, to netip.Addr, size int) []byte {
	return slices.Concat(from.AsSlice(), to.AsSlice(), []byte{0, unix.IPPROTO_UDP}, bigEndian(size))
}

func bigEndian[T int | uint16](n T) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }

func (w *tap) send(from, to netip.AddrPort, data []byte) { w.write(w.frame(from, to, data, false)) }

func (w *tap) write(frame []byte) {
	_, err := unix.Write(w.fd, frame)
	require.NoError(w.t, err)
}

// frame returns one with its offload header. With partial, its UDP checksum is left to be finished.
func (w *tap) frame(from, to netip.AddrPort, data []byte, partial bool) []byte {
	udp := slices.Concat(bigEndian(from.Port()), bigEndian(to.Port()), bigEndian(8+len(data)), []byte{0, 0}, data)
	addresses := slices.Concat(from.Addr().AsSlice(), to.Addr().AsSlice())
	kind, ip := unix.ETH_P_IPV6, slices.Concat([]byte{0x61, 0x23, 0x45, 0x67}, bigEndian(len(udp)), []byte{unix.IPPROTO_UDP, 50}, addresses)
	if !w.ipv6 {
		kind = unix.ETH_P_IP
		ip = slices.Concat([]byte{0x45, 0x12}, bigEndian(20+len(udp)), []byte{1, 2, 0, 0, 50, unix.IPPROTO_UDP, 0, 0}, addresses)
		copy(ip[10:], bigEndian(^onesComplementSum(ip)))
	}
	pseudo, offload := pseudoHeader(from.Addr(), to.Addr(), len(udp)), make([]byte, offloadHeader)
	checksum := ^onesComplementSum(pseudo, udp)
	if checksum == 0 {
		checksum = 0xffff // RFC 768
	}
	if partial {
		checksum, offload[0] = onesComplementSum(pseudo), unix.VIRTIO_NET_HDR_F_NEEDS_CSUM
		binary.NativeEndian.PutUint16(offload[6:], uint16(ethernet+len(ip)))
		binary.NativeEndian.PutUint16(offload[8:], 6)
	}
	copy(udp[6:], bigEndian(checksum))
	return slices.Concat(offload, hostMAC, routerMAC, bigEndian(kind), ip, udp)
}

// poll returns the next datagram, if one has been sent.
func (w *tap) poll() (d datagram, ok bool) {
	if frame := w.readFrame(); frame != nil {
		return w.parse(frame), true
	}
	return d, false
}

// readFrame returns nil if none waits. It skips the host's own, such as those of ARP.
func (w *tap) readFrame() []byte {
	for buffer := make([]byte, 2*bufferSize); ; {
		size, err := unix.Read(w.fd, buffer)
		if err != nil {
			require.ErrorIs(w.t, err, unix.EAGAIN)
			return nil
		}
		frame := buffer[offloadHeader:size]
		kind, ip := binary.BigEndian.Uint16(frame[12:]), frame[ethernet:]
		if kind == unix.ETH_P_IP && ip[9] == unix.IPPROTO_UDP || kind == unix.ETH_P_IPV6 && ip[6] == unix.IPPROTO_UDP {
			return frame
		}
	}
}

func (w *tap) parse(frame []byte) (d datagram) {
	var addresses, udp []byte
	if ip := frame[ethernet:]; !w.ipv6 {
		require.EqualValues(w.t, 0xffff, onesComplementSum(ip[:20]), "the IP header's checksum")
		require.Equal(w.t, bigEndian(len(ip)), ip[2:4])
		require.EqualValues(w.t, 64, ip[8])
		d.dscp, addresses, udp = ip[1]>>2, ip[12:20], ip[20:]
	} else {
		require.Equal(w.t, bigEndian(len(ip)-40), ip[4:6])
		require.EqualValues(w.t, 64, ip[7])
		d.dscp, addresses, udp = uint8(binary.BigEndian.Uint16(ip)>>6&63), ip[8:40], ip[40:]
	}
	from, _ := netip.AddrFromSlice(addresses[:len(addresses)/2])
	to, _ := netip.AddrFromSlice(addresses[len(addresses)/2:])
	require.Equal(w.t, bigEndian(len(udp)), udp[4:6])
	require.EqualValues(w.t, 0xffff, onesComplementSum(pseudoHeader(from, to, len(udp)), udp), "the UDP checksum")
	require.Equal(w.t, []byte(hostMAC), frame[6:12])
	d.from, d.to = netip.AddrPortFrom(from, binary.BigEndian.Uint16(udp)), netip.AddrPortFrom(to, binary.BigEndian.Uint16(udp[2:]))
	d.nextHop, d.data = net.HardwareAddr(frame[:6]).String(), bytes.Clone(udp[8:])
	return d
}

// sent returns all that waits to be read.
func (w *tap) sent() (all []datagram) {
	for d, ok := w.poll(); ok; d, ok = w.poll() {
		all = append(all, d)
	}
	return all
}

func (w *tap) receive() datagram {
	w.t.Helper()
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		if d, ok := w.poll(); ok {
			return d
		}
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(w.fd), Events: unix.POLLIN}}, 100) // The read reports any fault.
	}
	require.FailNow(w.t, "no datagram was sent")
	return datagram{}
}
