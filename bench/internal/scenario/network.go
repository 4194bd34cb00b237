package scenario

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/testbed"
)

// loopbackOnly is the scenarios whose phones each have a loopback address, from which no other namespace can be reached.
var loopbackOnly = []string{"compare", "regression", "soak", "memory", "overload", "connections"}

func errNeedsLoopback(what string) error {
	return fmt.Errorf("the phones of %s have loopback addresses, so it does not work on the test network", what)
}

// alwaysOnNetwork marks the command of a scenario that makes no sense on loopback.
var alwaysOnNetwork = map[string]string{"local": "true", "network": "true"}

// NetworkFlags is the flags that put a scenario on the test network, or in a network namespace of its own.
type NetworkFlags struct {
	wanted, floatingSIP bool
	kernelRelay         bool
	delay               time.Duration
	loss, bandwidth     float64
}

// Define adds the flags.
func (f *NetworkFlags) Define(flags *pflag.FlagSet) {
	flags.BoolVar(&f.wanted, "network", false, "run in network namespaces, with half the radios behind NAT and half on TLS; needs root")
	flags.BoolVar(&f.floatingSIP, "floating-sip", false,
		"give the nodes floating SIP addresses, which radios behind NAT need when their node dies; implies --network")
	flags.BoolVar(&f.kernelRelay, "kernel-relay", false,
		"relay voice in the kernel, in a new network namespace; needs root. Server CPU then leaves that work out: see kernel")
	flags.DurationVar(&f.delay, "delay", 0, "the one-way `time` between nodes; implies --network")
	flags.Float64Var(&f.loss, "loss", 0, "the `percent` of packets that is lost between nodes; implies --network")
	flags.Float64Var(&f.bandwidth, "bandwidth", 0, "the `Mbit/s` of each link between nodes, or 0 for no limit; implies --network")
}

// Apply puts the environment on the test network, if the flags or the command ask for that.
// The network needs a namespace of its own, so Apply then starts this program again in one, and does not return.
func (f *NetworkFlags) Apply(cmd *cobra.Command, env *harness.Environment, r *report.Report) error {
	links := testbed.Quality{Delay: f.delay, Loss: f.loss / 100, Rate: int(f.bandwidth * 1e6)}
	onNetwork := f.wanted || f.floatingSIP || links != testbed.Quality{} || cmd.Annotations["network"] != ""
	switch {
	case !onNetwork && !f.kernelRelay:
		return nil
	case f.delay < 0 || f.bandwidth < 0 || f.loss < 0 || f.loss >= 100:
		return errors.New("--delay and --bandwidth cannot be negative, and --loss must be from 0 to below 100")
	case env.Remote():
		return errNeedsLocal("the test network")
	case onNetwork && slices.Contains(loopbackOnly, cmd.Name()):
		return errNeedsLoopback(cmd.Name())
	case !testbed.Isolated():
		again, err := testbed.Isolate(cmd.Context(), os.Args[1:]...)
		if err != nil {
			return err
		}
		return execInPlace(again)
	}
	if f.kernelRelay {
		env.KernelRelay, r.Settings["kernel-relay"] = true, "true"
	}
	if !onNetwork {
		return nil
	}
	env.Links, env.FloatingSIP = &links, f.floatingSIP
	r.Settings["floating-sip"] = fmt.Sprint(f.floatingSIP)
	r.Settings["delay"] = f.delay.String()
	r.Settings["loss"] = fmt.Sprint(f.loss, "%")
	if f.bandwidth > 0 {
		r.Settings["bandwidth"] = fmt.Sprint(f.bandwidth, " Mbit/s")
	}
	return nil
}
