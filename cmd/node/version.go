package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"holdfast/internal/platform/version"
)

// addVersion adds the version command, and --version.
func addVersion(root *cobra.Command) {
	build := version.Current()
	root.Version = fmt.Sprintf("%s (commit %s, %s, %s/%s)", build.Version, build.Commit, runtime.Version(), runtime.GOOS, runtime.GOARCH)
	root.SetVersionTemplate("holdfast {{.Version}}\n")
	root.AddCommand(&cobra.Command{
		Use: "version", Short: "Print the version, and the commit that it was built from", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "holdfast", root.Version) },
	})
}
