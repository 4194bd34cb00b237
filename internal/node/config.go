package node

import (
	"cmp"
	"log/slog"
	"net/netip"
	"time"

	"holdfast/cluster"
	"holdfast/internal/auth/keypair"
	"holdfast/internal/auth/secret"
	"holdfast/internal/operator/audit"
	"holdfast/internal/recording"
)

// Config describes a node.
type Config struct {
	Name             string
	SIP, Link, HTTP  netip.AddrPort
	TLS              netip.AddrPort // Valid only with a KeyPair.
	ClientHTTP       netip.AddrPort // The handsets' port, which needs a KeyPair. It may be the zero value.
	Advertised       netip.Addr     // What clients are told, if not the address that is bound.
	DSCP             DSCP
	KeyPair          *keypair.Files
	Media            netip.AddrPort // The first port.
	MediaLanes       int            // For each shard, as far as the ports reach.
	PlainSockets     bool
	Peers            []cluster.Peer
	Dir              string
	Secret           []byte
	Shards, Replicas int
	LimitExempt      []netip.Prefix
	Logger           *slog.Logger

	HTTPKeyPair                  *keypair.Files // With it, HTTP is HTTPS.
	HTTPURL                      string         // What browsers are told, if not the address that is bound.
	Console                      Console
	AuditRetention               audit.Retention
	Floating                     Floating
	NATExpires                   time.Duration // As in sip.EdgeConfig.
	PreviousSecret               []byte
	Zone                         string
	RebuildAfter, RebalanceAfter time.Duration
	FailureTimeout               time.Duration
	CodecHelper                  string       // As in media.Config.
	KernelRelay                  *KernelRelay // Nil for none.
	TranscodedStreams            int
	RecordingDir                 string // If it is empty, they are in Dir.
	RecordingRetention           recording.Retention
}

// DSCP is the marks of what a node sends.
type DSCP struct{ Voice, Floor, SIP uint8 }

func (cfg Config) cluster() cluster.Config {
	return cluster.Config{
		Name: cfg.Name, Listen: cfg.Link.String(), Peers: cfg.Peers, Dir: cfg.Dir, Secret: cfg.Secret, PreviousSecret: cfg.PreviousSecret,
		Shards: cfg.Shards, Replicas: cfg.Replicas, Zone: cfg.Zone, RebuildAfter: cfg.RebuildAfter, RebalanceAfter: cfg.RebalanceAfter,
		FailureTimeout: cfg.FailureTimeout, Meta: encodeNodeInfo(cfg), Logger: cfg.Logger,
	}
}

func (cfg Config) tokens() []string {
	tokens := []string{secret.Token(cfg.Secret)}
	if cfg.PreviousSecret != nil {
		tokens = append(tokens, secret.Token(cfg.PreviousSecret))
	}
	return tokens
}

// URL returns where the API and the console are reached.
func (cfg Config) URL() string {
	scheme, address := "http://", cfg.HTTP
	if cfg.HTTPKeyPair != nil {
		scheme = "https://"
	}
	if address.Addr().IsUnspecified() {
		address = netip.AddrPortFrom(cfg.SIP.Addr(), address.Port())
	}
	return cmp.Or(cfg.HTTPURL, scheme+address.String())
}
