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
	addresses   []string
	iface, hook string
}

func (f *floatingFlags) define(flags *pflag.FlagSet) {
	flags.StringSliceVar(&f.addresses, "floating-addresses", nil,
		"an `IP` address for each shard's media, which follows its leader; the same list on every node")
	flags.StringVar(&f.iface, "floating-interface", "", "the `interface` to put them on (default: that of --address)")
	flags.StringVar(&f.hook, "floating-hook", "", "a `program` to run with acquire or release and an address, where ARP cannot move one")
}

func (f *floatingFlags) config(own netip.Addr) (node.Floating, error) {
	cfg := node.Floating{Interface: f.iface, Hook: f.hook}
	for _, text := range f.addresses {
		address, err := parseIP(text)
		if err != nil || address.IsUnspecified() || address.IsMulticast() || address.Is4() != own.Is4() {
			return cfg, fmt.Errorf("--floating-addresses: %q is not a unicast address of the same family as --address", text)
		}
		if address == own || slices.Contains(cfg.Addresses, address) {
			return cfg, fmt.Errorf("--floating-addresses: %s is there twice, or is this node's own", address)
		}
		cfg.Addresses = append(cfg.Addresses, address)
	}
	if _, err := exec.LookPath(f.hook); f.hook != "" && err != nil {
		return cfg, fmt.Errorf("--floating-hook: %w", err)
	}
	if len(f.addresses) == 0 && f.iface+f.hook != "" {
		return cfg, errors.New("--floating-interface and --floating-hook need --floating-addresses")
	}
	return cfg, nil
}
