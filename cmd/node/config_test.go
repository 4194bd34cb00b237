package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/node"
)

// configure reads serve's flags as the command does, with a configuration file.
func configure(t *testing.T, file string, args ...string) (node.Config, error) {
	path := filepath.Join(t.TempDir(), "node.yaml")
	require.NoError(t, os.WriteFile(path, []byte(file), 0o600))
	var flags serveFlags
	root, cmd := &cobra.Command{}, &cobra.Command{}
	root.PersistentFlags().String(configFlag, path, "")
	root.AddCommand(cmd, routeCommand())
	flags.define(cmd.Flags())
	require.NoError(t, cmd.ParseFlags(args))
	if err := fillFlags(cmd); err != nil {
		return node.Config{}, err
	}
	return flags.config()
}

func TestAFlagWinsOverAVariableAndThatOverTheFile(t *testing.T) {
	t.Setenv("HOLDFAST_SIP_PORT", "5071")
	t.Setenv("HOLDFAST_HTTP_PORT", "8071")
	cfg, err := configure(t, "sip-port: 5072\nhttp-port: 8072\nlink_port: 7472\nserver: for another command\n", "--sip-port", "5070")
	require.NoError(t, err)
	require.Equal(t, []uint16{5070, 8071, 7472}, []uint16{cfg.SIP.Port(), cfg.HTTP.Port(), cfg.Link.Port()})
}

func TestPeersMayBeWrittenInAnyOfYAMLsWays(t *testing.T) {
	for _, peers := range []string{`a=host, b=[::1]:7401`, `[a=host, "b=[::1]:7401"]`, `{a: host, b: "[::1]:7401"}`} {
		cfg, err := configure(t, "\ufeffsecret-file: secret\r\npeers: "+peers+"\r\n")
		require.NoError(t, err, peers)
		require.Equal(t, []cluster.Peer{{Name: "a", Address: "host:7400"}, {Name: "b", Address: "[::1]:7401"}}, cfg.Peers)
	}
}

func TestAValueOfTheFileStaysAsItWasTyped(t *testing.T) {
	for typed, want := range map[string]string{
		"0123": "0123", "1.10": "1.10", "0x1F": "0x1F", "1_000": "1_000", "True": "True", "'a: b' # A comment.": "a: b",
		"": "", "null": "", "!!str 01": "01", "&here north": "north", "*node": "007", ">\n  north": "north",
	} {
		cfg, err := configure(t, "name: &node 007\nzone: "+typed+"\n")
		require.NoError(t, err, typed)
		require.Equal(t, []string{"007", want}, []string{cfg.Name, cfg.Zone}, typed)
	}
}

func TestFaultySettingsAreNamed(t *testing.T) {
	for file, cause := range map[string]string{
		"sip-prot: 1":                  `"sip-prot" is not the name of a flag`,
		"sip-port: 70000":              "--sip-port",
		"name: [":                      "node.yaml: ",
		"address: here":                `--address: "here" is not an IP address`,
		"address: 0.0.0.0":             "cannot be 0.0.0.0",
		"media-port: 20001":            "must be even",
		"http-port: 0":                 "cannot be 0",
		"advertise: 2001:db8::1":       "of the same family",
		"kernel-relay: yes":            `"yes" is not auto, on or off`,
		"kernel-relay-interface: eth0": "needs --kernel-relay auto or on",
		"floating-interface: eth0":     "need --floating-addresses",
		"peers: [a, b=h]":              `"a" is not name=host`,
		"peers: [a=g, b=h]":            "needs --secret-file",
		"limit-exempt: 1.2.3/8":        "--limit-exempt",
		"log-level: loud":              "--log-level",
	} {
		_, err := configure(t, file)
		require.ErrorContains(t, err, cause)
	}
}
