package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"

	"github.com/spf13/pflag"

	"holdfast/internal/node"
)

type floatingFlags struct {
	addresses        []string
	sip, iface, hook string
}

func (f *floatingFlags) define(flags *pflag.FlagSet) {
	flags.StringSliceVar(&f.addresses, "floating-addresses", nil,
		"an `IP` address for each shard's media, which follows its leader; the same list on every node")
	flags.StringVar(&f.sip, "floating-sip-address", "",
		"a second `IP` address for this node's SIP, which a survivor takes while the node is down")
	flags.StringVar(&f.iface, "floating-interface", "", "the `interface` to put them on (default: that of --address)")
	flags.StringVar(&f.hook, "floating-hook", "", "a `program` to run with acquire or release and an address, where ARP cannot move one")
}

func (f *floatingFlags) config(own netip.Addr) (node.Floating, error) {
	cfg := node.Floating{Interface: f.iface, Hook: f.hook}
	parse := func(flag, text string) (netip.Addr, error) {
		address, err := parseIP(text)
		switch {
		case err != nil:
			return address, fmt.Errorf("%s: %q is not an IP address; give it with no port and no prefix length", flag, text)
		case address.IsUnspecified() || address.IsMulticast() || address.Is4() != own.Is4():
			return address, fmt.Errorf("%s: %q is not a unicast address of the same family as --address", flag, text)
		case address == own || slices.Contains(cfg.Addresses, address):
			return address, fmt.Errorf("%s: %s is there twice, or is this node's own", flag, address)
		}
		return address, nil
	}
	for _, text := range f.addresses {
		address, err := parse("--floating-addresses", text)
		if err != nil {
			return cfg, err
		}
		cfg.Addresses = append(cfg.Addresses, address)
	}
	if f.sip != "" {
		address, err := parse("--floating-sip-address", f.sip)
		if err != nil {
			return cfg, err
		}
		cfg.SIP = address
	}
	if _, err := exec.LookPath(f.hook); f.hook != "" && err != nil {
		return cfg, fmt.Errorf("--floating-hook: %w", err)
	}
	if len(f.addresses) == 0 && f.sip == "" && f.iface+f.hook != "" {
		return cfg, errors.New("--floating-interface and --floating-hook need --floating-addresses or --floating-sip-address")
	}
	return cfg, nil
}
