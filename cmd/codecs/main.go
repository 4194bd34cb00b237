// Command holdfast-codecs runs the codecs that are written in C, for the holdfast that starts it.
package main

import (
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"holdfast/internal/voice/native"
	"holdfast/internal/voice/transcode"
)

const usage = "holdfast starts this program by itself, to transcode voice. On this machine:"

func main() {
	loaded, missing := native.Load()
	if input, err := os.Stdin.Stat(); len(os.Args) > 1 || err == nil && input.Mode()&os.ModeNamedPipe == 0 {
		fmt.Println(usage)
		for _, codec := range slices.Sorted(maps.Keys(loaded)) {
			fmt.Printf("  %-7s works\n", codec)
		}
		for _, codec := range slices.Sorted(maps.Keys(missing)) {
			fmt.Printf("  %-7s does not work: %s\n", codec, missing[codec])
		}
		return
	}
	// A terminal and systemd signal a node's children too, while the node still relays the calls that it is handing over.
	signal.Ignore(os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	if err := transcode.Serve(os.Stdin, os.Stdout, transcode.NewEngine(loaded), missing); err != nil {
		fmt.Fprintln(os.Stderr, transcode.Program+":", err)
		os.Exit(1)
	}
}
