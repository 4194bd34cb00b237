package main

import (
	"errors"
	"time"

	"github.com/spf13/pflag"

	"holdfast/internal/node"
	"holdfast/internal/recording"
)

// recordingFlags say where a node keeps recordings, and how many. The provisioning says what is recorded.
type recordingFlags struct {
	dir                    string
	age                    time.Duration
	megabytes, minFreeMegs int64
}

func (f *recordingFlags) define(flags *pflag.FlagSet) {
	flags.StringVar(&f.dir, "recording-dir", "", "the `folder` for recorded voice, best on a disk of its own (default: recordings in --data)")
	flags.DurationVar(&f.age, "recording-retention", 90*24*time.Hour, "how long recordings are kept")
	flags.Int64Var(&f.megabytes, "recording-max-mb", 50_000, "the most `megabytes` that recordings which are not held may take on this node")
	flags.Int64Var(&f.minFreeMegs, "recording-min-free-mb", 500, "the `megabytes` that recording leaves free on its disk")
}

func (f *recordingFlags) apply(cfg *node.Config) error {
	const most = 1 << 40 // So that the bytes fit their type.
	cfg.RecordingDir = f.dir
	cfg.RecordingRetention = recording.Retention{Age: f.age, Size: min(f.megabytes, most) * 1e6, MinFree: min(f.minFreeMegs, most) * 1e6}
	if f.age < time.Second || f.megabytes <= 0 || f.minFreeMegs < 0 {
		return errors.New("--recording-retention must be at least 1s, --recording-max-mb more than 0, and --recording-min-free-mb not negative")
	}
	return nil
}
