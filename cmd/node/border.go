package main

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/spf13/pflag"

	"holdfast/internal/keypair"
	"holdfast/internal/node"
)

// borderFlags is how a node faces the network.
type borderFlags struct {
	tlsCert, tlsKey string
	tlsPort         uint16
}

func (f *borderFlags) define(flags *pflag.FlagSet) {
	flags.StringVar(&f.tlsCert, "tls-cert", "", "the PEM `file` with the certificate chain for SIP over TLS; it is read again when it changes")
	flags.StringVar(&f.tlsKey, "tls-key", "", "the PEM `file` with its key")
	flags.Uint16Var(&f.tlsPort, "tls-port", 5061, "the SIP `port` for TLS")
}

func (f *borderFlags) apply(cfg *node.Config) (err error) {
	switch {
	case f.tlsCert == "" && f.tlsKey == "":
		return nil
	case f.tlsCert == "" || f.tlsKey == "" || f.tlsPort == 0:
		return errors.New("--tls-cert and --tls-key go together, and --tls-port cannot be 0")
	}
	cfg.TLS = netip.AddrPortFrom(cfg.SIP.Addr(), f.tlsPort)
	if cfg.KeyPair, err = keypair.Open(f.tlsCert, f.tlsKey, cfg.Logger); err != nil {
		return fmt.Errorf("--tls-cert: %w", err)
	}
	return nil
}
