// Package scenario holds the experiments of holdfast-bench, each in a file that is named for its command.
//
// A scenario starts what it needs from a [harness.Environment], and writes figures into a [report.Report].
// It knows nothing of how they are shown. To add one, implement [Scenario] and list it in [All].
package scenario

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
)

// Scenario is one experiment, and one subcommand.
type Scenario interface {
	// Command describes the scenario, and binds flags to its settings.
	Command() *cobra.Command
	Run(context.Context, *harness.Environment, *report.Report) error
}

// All returns every scenario, with flags not yet bound.
func All() []Scenario {
	return []Scenario{
		&setup{}, &refer{}, &voice{}, &emergency{}, &failover{}, &location{}, &idle{}, &overload{},
		&connections{}, &chaos{}, &compare{}, &regression{}, &storm{}, &floor{}, &soak{}, &memory{},
		&invite{}, &partition{}, &userImport{}, &rollingRestart{}, &standIn{}, transcoding{}, &kernelRelay{}, &million{},
		&eventFeed{}, &recordingCost{}, &search{}, &isolation{}, &groupText{}, &areaEmergency{},
		&position{}, &busyConsole{}, &agencies{}, &handsets{},
	}
}

// onlyLocal marks the command of a scenario that needs the nodes' processes, or loopback addresses.
var onlyLocal = map[string]string{"local": "true"}

func errNeedsLocal(what string) error {
	return fmt.Errorf("%s needs a cluster of its own, so it does not work with --server", what)
}

// CheckEnvironment refuses a cluster that is running already, if the scenario's command needs one of its own.
func CheckEnvironment(cmd *cobra.Command, env *harness.Environment) error {
	if (env.Remote() || env.PrintSystem != nil) && cmd.Annotations["local"] != "" {
		return errNeedsLocal(cmd.Name())
	}
	return nil
}
