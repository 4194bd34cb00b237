package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"holdfast/cluster"
	"holdfast/internal/node"
	"holdfast/internal/operator/audit"
)

// serveFlags is the command line of serve.
type serveFlags struct {
	name, data, provision, secretFile      string
	address, linkAddress, httpAddress      string
	peers, limitExempt                     []string
	sipPort, linkPort, httpPort, mediaPort uint16
	mediaLanes, shards, replicas           int
	network                                networkFlags
	https                                  httpsFlags
	console                                consoleFlags
	codecs                                 codecFlags
	recordings                             recordingFlags
	kernel                                 kernelFlags
	plainSockets                           bool
	floating                               floatingFlags
	join                                   []string
	zone, previousSecretFile               string
	rebuildAfter, rebalanceAfter           time.Duration
	failureTimeout                         time.Duration
	auditAge                               time.Duration
	auditMegabytes                         int64
	profileAddress                         string
	logLevel, logFormat                    string
}

func (f *serveFlags) define(flags *pflag.FlagSet) {
	flags.SortFlags = false
	flags.StringVar(&f.name, "name", "n1", "this node's `name`")
	flags.StringVar(&f.address, "address", "127.0.0.1", "the `IP` address that every listener binds, and that clients are told")
	flags.StringSliceVar(&f.peers, "peers", nil, "the founding nodes, this one too, as `name=host[:port],...` (default: this node alone)")
	flags.StringSliceVar(&f.join, "join", nil, "in place of --peers: the `host[:port],...` of any running nodes, whose cluster this one joins")
	flags.StringVar(&f.zone, "zone", "", "the `name` of this node's site or rack; a shard's replicas are kept in different ones")
	flags.StringVar(&f.data, "data", defaultData, "the data `directory`")
	flags.StringVar(&f.provision, "provision", "", "the provisioning `file` that fills an empty cluster (default for a node alone: a sample)")
	flags.StringVar(&f.secretFile, "secret-file", "",
		"the `file` with the cluster secret (default for a node alone: one made in the data directory)")
	flags.StringVar(&f.previousSecretFile, "previous-secret-file", "",
		"the `file` with the old secret, while the cluster changes to a new one")
	flags.Uint16Var(&f.sipPort, "sip-port", 5060, "the SIP `port`, UDP and TCP")
	f.network.define(flags)
	f.codecs.define(flags)
	f.recordings.define(flags)
	f.kernel.define(flags)
	flags.Uint16Var(&f.linkPort, "link-port", 7400, "the `port` of the link between nodes")
	flags.Uint16Var(&f.httpPort, "http-port", 8080, "the HTTP `port`")
	flags.Uint16Var(&f.mediaPort, "media-port", 20000, "the first UDP `port` for media")
	flags.IntVar(&f.mediaLanes, "media-lanes", 500, "the `number` of media lanes for each shard; a lane takes 4 ports")
	flags.StringVar(&f.linkAddress, "link-address", "", "another `IP` address for the link")
	flags.StringVar(&f.httpAddress, "http-address", "", "another `IP` address for HTTP")
	f.https.define(flags)
	f.console.define(flags)
	flags.IntVar(&f.shards, "shards", 0, "the `number` of shards, fixed when the cluster is created (default 6)")
	flags.IntVar(&f.replicas, "replicas", 0, "the `number` of replicas of each shard, fixed likewise (default 3)")
	flags.DurationVar(&f.rebuildAfter, "rebuild-after", 5*time.Minute, "how long a node may be down before its replicas are rebuilt on others")
	flags.DurationVar(&f.rebalanceAfter, "rebalance-after", 10*time.Second,
		"how long a shard with calls waits before it moves to spread the load")
	flags.DurationVar(&f.failureTimeout, "failure-timeout", cluster.DefaultFailureTimeout,
		"the least silence after which another node counts as failed; a distant one gets longer")
	f.floating.define(flags)
	flags.StringSliceVar(&f.limitExempt, "limit-exempt", nil,
		"addresses or `prefixes` that rate limits do not apply to, such as a load generator's")
	flags.BoolVar(&f.plainSockets, "plain-sockets", false, "relay media with portable sockets, as on macOS")
	flags.DurationVar(&f.auditAge, "audit-retention", 90*24*time.Hour, "how long the audit trail is kept")
	flags.Int64Var(&f.auditMegabytes, "audit-max-mb", 10_000, "the most `megabytes` that the audit trail may take on this node")
	flags.StringVar(&f.profileAddress, "profile-address", "",
		"a `host:port` at which to serve Go's /debug/pprof, with no token: keep it on loopback")
	flags.StringVar(&f.logLevel, "log-level", "info", "`level`: debug, info, warn or error")
	flags.StringVar(&f.logFormat, "log-format", "text", "`format`: text or json")
}

// config checks the flags, and reports all their faults together.
func (f *serveFlags) config() (node.Config, error) {
	var faults []error
	fault := func(format string, args ...any) { faults = append(faults, fmt.Errorf(format, args...)) }
	ip := func(flag, text string) netip.Addr {
		addr, err := parseIP(text)
		if err != nil {
			fault("--%s: %q is not an IP address", flag, text)
		}
		return addr
	}
	address := ip("address", f.address)
	if address.IsUnspecified() {
		fault("--address: clients are told this address, so it cannot be %s", address)
	}
	other := func(flag, text string) netip.Addr {
		if text == "" {
			return address
		}
		return ip(flag, text)
	}
	cfg := node.Config{
		Name: f.name, Dir: f.data, Shards: f.shards, Replicas: f.replicas, MediaLanes: f.mediaLanes, PlainSockets: f.plainSockets,
		SIP: netip.AddrPortFrom(address, f.sipPort), Media: netip.AddrPortFrom(address, f.mediaPort),
		Link: netip.AddrPortFrom(other("link-address", f.linkAddress), f.linkPort),
		HTTP: netip.AddrPortFrom(other("http-address", f.httpAddress), f.httpPort),
	}
	if min(f.sipPort, f.linkPort, f.httpPort, f.mediaPort) == 0 || f.mediaPort%2 != 0 || f.mediaLanes < 1 {
		fault("--sip-port, --link-port, --http-port, --media-port and --media-lanes cannot be 0, and --media-port must be even")
	}
	for _, text := range f.peers {
		name, host, _ := strings.Cut(strings.TrimSpace(text), "=")
		if name == "" || host == "" {
			fault("--peers: %q is not name=host or name=host:port", text)
		}
		cfg.Peers = append(cfg.Peers, cluster.Peer{Name: name, Address: withPort(host, f.linkPort)})
	}
	cfg.Zone, cfg.RebuildAfter, cfg.RebalanceAfter = f.zone, f.rebuildAfter, f.rebalanceAfter
	if f.rebuildAfter <= 0 || f.rebalanceAfter <= 0 {
		fault("--rebuild-after and --rebalance-after must be longer than 0")
	}
	cfg.FailureTimeout = f.failureTimeout
	if err := cluster.CheckFailureTimeout(f.failureTimeout); err != nil {
		fault("--failure-timeout: %w", err)
	}
	cfg.AuditRetention = audit.Retention{Age: f.auditAge, Size: min(f.auditMegabytes, 1<<40) * 1e6}
	if f.auditAge <= 0 || f.auditMegabytes <= 0 {
		fault("--audit-retention and --audit-max-mb must be more than 0")
	}
	for i, host := range f.join {
		f.join[i] = withPort(host, f.linkPort)
	}
	if len(f.join) > 0 && (len(f.peers) > 0 || f.secretFile == "" || cfg.Link.Addr().IsUnspecified()) {
		fault("--join takes the place of --peers, and needs the cluster's --secret-file, and a link address that others can dial")
	}
	if len(f.peers) > 1 && f.secretFile == "" {
		fault("--peers needs --secret-file, with the same text on every node")
	}
	for _, text := range f.limitExempt {
		prefix, err := netip.ParsePrefix(strings.TrimSpace(text))
		if err != nil {
			addr := ip("limit-exempt", text)
			prefix = netip.PrefixFrom(addr, addr.BitLen())
		}
		cfg.LimitExempt = append(cfg.LimitExempt, prefix)
	}
	var err error
	cfg.Floating, err = f.floating.config(address)
	faults = append(faults, err)
	cfg.Logger, err = f.logger()
	faults = append(faults, err, f.network.apply(&cfg), f.codecs.apply(&cfg), f.kernel.apply(&cfg), f.https.apply(&cfg))
	faults = append(faults, f.recordings.apply(&cfg), f.console.apply(&cfg))
	return cfg, errors.Join(faults...)
}

func (f *serveFlags) secretPath() string {
	return cmp.Or(f.secretFile, filepath.Join(f.data, secretName))
}

// withPort gives a host the port, unless it has one.
func withPort(host string, port uint16) string {
	host = strings.TrimSpace(host)
	if _, _, err := net.SplitHostPort(host); err == nil {
		return host
	}
	return net.JoinHostPort(strings.Trim(host, "[]"), strconv.Itoa(int(port)))
}

// parseIP takes an IPv6 address with or without its brackets.
func parseIP(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(strings.Trim(text, "[] "))
	return addr.Unmap(), err
}

func (f *serveFlags) logger() (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(f.logLevel)) != nil {
		return nil, fmt.Errorf("--log-level: %q is not debug, info, warn or error", f.logLevel)
	}
	var logger *slog.Logger
	out := newLogQueue(os.Stderr, func(dropped int64) {
		logger.Error("the log was not read for a while, and lines were lost", "lines", dropped)
	})
	switch options := (&slog.HandlerOptions{Level: level}); cmp.Or(f.logFormat, "text") {
	case "text":
		logger = slog.New(slog.NewTextHandler(out, options))
	case "json":
		logger = slog.New(slog.NewJSONHandler(out, options))
	default:
		return nil, fmt.Errorf("--log-format: %q is not text or json", f.logFormat)
	}
	return logger, nil
}
