package main

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/spf13/pflag"

	"holdfast/internal/node"
	"holdfast/internal/operator/console"
)

// consoleFlags are the flags for the console's voice and map.
type consoleFlags struct {
	address, tiles, attribution string
	port                        uint16
}

func (f *consoleFlags) define(flags *pflag.FlagSet) {
	flags.Uint16Var(&f.port, "webrtc-port", 0, "the UDP `port` of the console's voice (default: the number of --http-port)")
	flags.StringVar(&f.address, "webrtc-address", "", "another `IP` address for the console's voice")
	flags.StringVar(&f.tiles, "map-tiles", "", "the `URL` of your own map tiles for the console, with {z}, {x} and {y} in it")
	flags.StringVar(&f.attribution, "map-attribution", "", "the `text` that the map shows as the source of those tiles")
}

func (f *consoleFlags) apply(cfg *node.Config) (err error) {
	address := cfg.SIP.Addr()
	if f.address != "" {
		address, err = parseIP(f.address)
		if err != nil || address.IsUnspecified() {
			return fmt.Errorf("--webrtc-address: %q is not an IP address that browsers can send to", f.address)
		}
	}
	cfg.Console.Voice = netip.AddrPortFrom(address, cmp.Or(f.port, cfg.HTTP.Port()))
	cfg.Console.Tiles, err = console.ParseTiles(f.tiles, f.attribution)
	if err != nil {
		return fmt.Errorf("--map-tiles: %w", err)
	}
	return nil
}
