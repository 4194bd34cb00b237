package main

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
	"strconv"
	"strings"
	"time"

	"holdfast/internal/testbed"
)

//go:embed kamailio.cfg
var kamailioConfig string

// peer is Kamailio with rtpengine, which relays in user space.
type peer struct {
	dir       string
	address   netip.AddrPort
	processes []*testbed.Process
}

func startPeer(ctx context.Context) (_ *peer, err error) {
	host := netip.AddrFrom4([4]byte{127, 4, byte(rand.N(256)), byte(1 + rand.N(254))})
	control := netip.AddrPortFrom(host, 2223)
	p := &peer{address: netip.AddrPortFrom(host, 5060)}
	if p.dir, err = os.MkdirTemp("", "holdfast-peer-"); err != nil {
		return nil, err
	}
	config := strings.NewReplacer(
		"WORKERS", strconv.Itoa(runtime.NumCPU()), "SIP_ADDRESS", p.address.String(), "CONTROL_ADDRESS", control.String(), "DOMAIN", testbed.Domain,
	).Replace(kamailioConfig)
	path := filepath.Join(p.dir, "kamailio.cfg")
	err = os.WriteFile(path, []byte(config), 0o600)
	if err == nil {
		err = p.launch(ctx, control, "1 d7:command4:pinge", "rtpengine", "--config-file=none", "--foreground", "--log-stderr", "--log-level=3", "--table=-1",
			"--interface="+host.String(), "--listen-ng="+control.String(), "--port-min=10000", "--port-max=60000", "--delete-delay=0", "--num-threads="+strconv.Itoa(runtime.NumCPU()))
	}
	if err == nil {
		const probe = "OPTIONS sip:probe SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1;rport;branch=z9hG4bK1\r\nFrom: <sip:probe>;tag=1\r\nTo: <sip:probe>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
		err = p.launch(ctx, p.address, probe, "kamailio", "-f", path, "-DD", "-E", "-m", "1024", "-Y", p.dir)
	}
	if err != nil {
		log, _ := os.ReadFile(filepath.Join(p.dir, "log"))
		p.close()
		return nil, fmt.Errorf("%w\n%s", err, log)
	}
	return p, nil
}

// launch returns when the program answers a probe. rtpengine opens four sockets a call, so it may open as many files as allowed.
func (p *peer) launch(ctx context.Context, at netip.AddrPort, probe, name string, args ...string) error {
	program, err := exec.LookPath(name)
	if err != nil {
		if program, err = exec.LookPath("/usr/sbin/" + name); err != nil {
			return fmt.Errorf("%s is not installed: Debian's packages are kamailio and rtpengine-daemon", name)
		}
	}
	log, err := os.OpenFile(filepath.Join(p.dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command("sh", append([]string{"-c", `ulimit -n "$(ulimit -Hn)"; exec "$0" "$@"`, program}, args...)...)
	cmd.Stdout, cmd.Stderr = log, log
	process, err := testbed.Launch(cmd)
	if err != nil {
		return err
	}
	p.processes = append(p.processes, process)
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	defer conn.Close()
	return patiently(ctx, "starting "+name, func(ctx context.Context) error {
		return testbed.Poll(ctx, func() error {
			_, err := conn.Write([]byte(probe))
			if err = errors.Join(err, conn.SetReadDeadline(time.Now().Add(100*time.Millisecond))); err == nil {
				_, err = conn.Read(make([]byte, 1500))
			}
			return err
		})
	})
}

func (p *peer) addresses() []netip.AddrPort { return []netip.AddrPort{p.address} }

// cpu returns what rtpengine and Kamailio have spent.
func (p *peer) cpu() (spent []time.Duration, _ error) {
	for _, process := range p.processes {
		usage, err := process.Usage()
		if err != nil {
			return nil, err
		}
		spent = append(spent, usage.CPU)
	}
	return spent, nil
}

// close lets Kamailio end its own workers.
func (p *peer) close() {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for _, process := range p.processes {
		if process.Terminate(ctx) != nil {
			process.Kill()
		}
	}
	os.RemoveAll(p.dir)
}
