package harness

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"holdfast/internal/testbed"
)

//go:embed kamailio.cfg
var kamailioConfig string

// kamailio is Kamailio with rtpengine, which relays in user space.
type kamailio struct {
	enter     []string // As in testbed.Host.
	dir       string
	address   netip.AddrPort
	processes []*testbed.Process
}

// StartKamailio starts Kamailio and rtpengine on a loopback address of their own. rtpengine gets more flags with each offer.
func StartKamailio(ctx context.Context, offerFlags string) (Target, error) {
	return StartKamailioOn(ctx, testbed.Host{Address: netip.AddrFrom4([4]byte{127, 4, byte(rand.N(256)), byte(1 + rand.N(254))})}, offerFlags)
}

// StartKamailioOn is StartKamailio on a given host.
func StartKamailioOn(ctx context.Context, on testbed.Host, offerFlags string) (_ Target, err error) {
	host := on.Address
	control := netip.AddrPortFrom(host, 2223)
	k := &kamailio{enter: on.Enter, address: netip.AddrPortFrom(host, 5060)}
	k.dir, err = os.MkdirTemp("", "holdfast-peer-")
	if err != nil {
		return nil, err
	}
	config := strings.NewReplacer(
		"WORKERS", strconv.Itoa(runtime.NumCPU()), "SIP_ADDRESS", k.address.String(),
		"CONTROL_ADDRESS", control.String(), "DOMAIN", testbed.Domain, " OFFER_FLAGS", strings.TrimRight(" "+offerFlags, " "),
	).Replace(kamailioConfig)
	path := filepath.Join(k.dir, "kamailio.cfg")
	err = os.WriteFile(path, []byte(config), 0o600)
	if err == nil {
		err = k.launch(ctx, control, "1 d7:command4:pinge", "rtpengine", "--config-file=none", "--foreground", "--log-stderr", "--log-level=3",
			"--table=-1",
			"--interface="+host.String(), "--listen-ng="+control.String(), "--port-min=10000", "--port-max=60000",
			"--delete-delay=0", "--num-threads="+strconv.Itoa(runtime.NumCPU()))
	}
	if err == nil {
		const probe = "OPTIONS sip:probe SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1;rport;branch=z9hG4bK1\r\n" +
			"From: <sip:probe>;tag=1\r\nTo: <sip:probe>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
		err = k.launch(ctx, k.address, probe, "kamailio", "-f", path, "-DD", "-E", "-m", "1024", "-Y", k.dir)
	}
	if err != nil {
		log, _ := os.ReadFile(filepath.Join(k.dir, "log"))
		k.Close()
		return nil, fmt.Errorf("%w\n%s", err, log)
	}
	return k, nil
}

// launch returns when the program answers a probe. rtpengine opens four sockets a call, so it may open as many files as allowed.
func (k *kamailio) launch(ctx context.Context, at netip.AddrPort, probe, name string, args ...string) error {
	program, err := exec.LookPath(name)
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/" + name)
		if err != nil {
			return fmt.Errorf("%s is not installed: Debian's packages are kamailio and rtpengine-daemon", name)
		}
	}
	log, err := os.OpenFile(filepath.Join(k.dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	line := slices.Concat(k.enter, []string{"sh", "-c", `ulimit -n "$(ulimit -Hn)"; exec "$0" "$@"`, program}, args)
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	process, err := testbed.Launch(cmd)
	if err != nil {
		return err
	}
	k.processes = append(k.processes, process)
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	defer conn.Close()
	return Step(ctx, "starting "+name, func(ctx context.Context) error {
		return testbed.Poll(ctx, func() error {
			_, err := conn.Write([]byte(probe))
			err = errors.Join(err, conn.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
			if err == nil {
				_, err = conn.Read(make([]byte, 1500))
			}
			return err
		})
	})
}

func (k *kamailio) addresses() []netip.AddrPort { return []netip.AddrPort{k.address} }

// cpu returns what rtpengine and Kamailio have spent.
func (k *kamailio) cpu() (spent []time.Duration, _ error) {
	for _, process := range k.processes {
		usage, err := process.Usage()
		if err != nil {
			return nil, err
		}
		spent = append(spent, usage.CPU)
	}
	return spent, nil
}

// Close lets Kamailio end its own workers.
func (k *kamailio) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), stepTimeout)
	defer cancel()
	for _, process := range k.processes {
		if process.Terminate(ctx) != nil {
			process.Kill()
		}
	}
	os.RemoveAll(k.dir)
}
