package main

import (
	"cmp"
	"errors"

	"github.com/spf13/pflag"

	"holdfast/internal/node"
	"holdfast/internal/voice/transcode"
)

// codecFlags are the flags for transcoding.
type codecFlags struct {
	helper  string
	streams int
}

func (f *codecFlags) define(flags *pflag.FlagSet) {
	flags.StringVar(&f.helper, "codec-helper", "", "the `path` of holdfast-codecs, which transcodes (default: beside this program)")
	flags.IntVar(&f.streams, "transcoded-streams", 0,
		"the `number` of talkers that may be transcoded at once, each counted for every codec that it is sent in (default: 32 for each core)")
}

func (f *codecFlags) apply(cfg *node.Config) error {
	cfg.CodecHelper, cfg.TranscodedStreams = cmp.Or(f.helper, transcode.UsualPath()), f.streams
	if f.streams < 0 {
		return errors.New("--transcoded-streams cannot be negative")
	}
	return nil
}
