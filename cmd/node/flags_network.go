package main

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/pflag"

	"holdfast/internal/auth/keypair"
	"holdfast/internal/node"
	"holdfast/internal/platform/dscp"
)

// networkFlags are the flags for SIP over TLS, NAT and DSCP.
type networkFlags struct {
	tlsCert, tlsKey, advertise string
	dscp                       node.DSCP
	tlsPort, clientHTTPPort    uint16
	natExpires                 time.Duration
}

func (f *networkFlags) define(flags *pflag.FlagSet) {
	flags.StringVar(&f.tlsCert, "tls-cert", "", "the PEM `file` with the certificate chain for SIP over TLS; it is read again when it changes")
	flags.StringVar(&f.tlsKey, "tls-key", "", "the PEM `file` with its key")
	flags.Uint16Var(&f.tlsPort, "tls-port", 5061, "the SIP `port` for TLS")
	flags.Uint16Var(&f.clientHTTPPort, "client-http-port", 0,
		"the HTTPS `port` at which handsets log in and fetch their documents, with the certificate of --tls-cert (default: off)")
	flags.StringVar(&f.advertise, "advertise", "", "the `IP` address that clients are told, if a NAT maps it to --address port for port")
	flags.DurationVar(&f.natExpires, "nat-expires", 2*time.Minute,
		"how soon a client behind NAT is asked to register again, if only that can show it that its node has died; 0 for no limit")
	flags.Uint8Var(&f.dscp.Voice, "dscp-voice", 46, "the DSCP `mark` of RTP and RTCP")
	flags.Uint8Var(&f.dscp.Floor, "dscp-floor", 40, "the DSCP `mark` of floor messages")
	flags.Uint8Var(&f.dscp.SIP, "dscp-sip", 40, "the DSCP `mark` of SIP")
}

func (f *networkFlags) apply(cfg *node.Config) error {
	faults := []error{f.applyTLS(cfg)}
	cfg.DSCP, cfg.NATExpires = f.dscp, f.natExpires
	if f.natExpires != 0 && (f.natExpires < 10*time.Second || f.natExpires > time.Hour) {
		faults = append(faults, errors.New("--nat-expires is 0, or from 10s to 1h"))
	}
	if max(f.dscp.Voice, f.dscp.Floor, f.dscp.SIP) > dscp.Max {
		faults = append(faults, fmt.Errorf("--dscp-voice, --dscp-floor and --dscp-sip are from 0 to %d", dscp.Max))
	}
	if f.advertise != "" {
		addr, err := parseIP(f.advertise)
		cfg.Advertised = addr
		if err != nil || addr.IsUnspecified() || addr.Is4() != cfg.SIP.Addr().Is4() {
			faults = append(faults, fmt.Errorf("--advertise: %q is not an IP address that clients can send to, of the same family as --address",
				f.advertise))
		}
	}
	return errors.Join(faults...)
}

func (f *networkFlags) applyTLS(cfg *node.Config) (err error) {
	switch {
	case f.tlsCert == "" && f.clientHTTPPort != 0:
		return errors.New("--client-http-port needs --tls-cert and --tls-key, since handsets send their passwords to it")
	case f.tlsCert == "" && f.tlsKey == "":
		return nil
	case f.tlsCert == "" || f.tlsKey == "" || f.tlsPort == 0:
		return errors.New("--tls-cert and --tls-key go together, and --tls-port cannot be 0")
	}
	cfg.TLS = netip.AddrPortFrom(cfg.SIP.Addr(), f.tlsPort)
	if f.clientHTTPPort != 0 {
		cfg.ClientHTTP = netip.AddrPortFrom(cfg.SIP.Addr(), f.clientHTTPPort)
	}
	cfg.KeyPair, err = keypair.Open(f.tlsCert, f.tlsKey, cfg.Logger)
	if err != nil {
		return fmt.Errorf("--tls-cert: %w", err)
	}
	return nil
}
