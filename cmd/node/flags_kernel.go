package main

import (
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"holdfast/internal/node"
)

// kernelFlags are the flags for relaying voice in the kernel.
type kernelFlags struct{ mode, iface string }

func (f *kernelFlags) define(flags *pflag.FlagSet) {
	flags.StringVar(&f.mode, "kernel-relay", "off",
		"`mode`: on relays voice in the Linux kernel or refuses to start, auto does so where it can, and off never does")
	flags.StringVar(&f.iface, "kernel-relay-interface", "",
		"the `interface` by which voice comes and goes (default: --floating-interface, or that of --address)")
}

func (f *kernelFlags) apply(cfg *node.Config) error {
	switch {
	case f.mode == "on", f.mode == "auto":
		cfg.KernelRelay = &node.KernelRelay{Interface: f.iface, Required: f.mode == "on"}
	case f.mode != "off":
		return fmt.Errorf("--kernel-relay: %q is not auto, on or off", f.mode)
	case f.iface != "":
		return errors.New("--kernel-relay-interface needs --kernel-relay auto or on")
	}
	return nil
}
