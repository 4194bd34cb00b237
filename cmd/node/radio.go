package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/client/handset"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/codec/uri"
)

type radioFlags struct {
	nodes                                        []string
	password, identity, transport, codec         string
	digest, service, caFile, group, talk, record string
	at                                           string
	aliases                                      []string
	emergency, idle, srtp                        bool
	keepAlive                                    time.Duration
	bootstrap                                    bootstrapFlags
}

func radioCommand() *cobra.Command {
	var f radioFlags
	cmd := &cobra.Command{
		Use: "radio USER", Short: "Be a radio: join a group, talk from a WAV file, raise an emergency", Args: cobra.ExactArgs(1),
		Long: "Be a radio: register as USER (name@domain), answer calls, and print all that happens.\n" +
			"With --talk it leaves when the file is over. Otherwise it takes commands from the terminal, or from a script on its input:\n\n" +
			handset.Help(),
		Example: "  export HOLDFAST_PASSWORD=...\n  holdfast radio bob@example.org --group fire-1 --record heard.wav\n" +
			"  holdfast radio ann@example.org --group fire-1 --emergency --talk mayday.wav\n" +
			"  holdfast radio ann@example.org --bootstrap https://mcptt.example.org:8443",
		RunE: func(cmd *cobra.Command, args []string) error {
			if f.bootstrap.url != "" {
				host, err := f.bootstrap.host()
				if err != nil {
					return err
				}
				if !cmd.Flags().Changed("sip") {
					f.nodes = []string{host}
				}
			}
			cfg, err := f.config(args[0])
			if err != nil {
				return err
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			input, err := os.Stdin.Stat()
			isTerminal := err == nil && input.Mode()&os.ModeCharDevice != 0
			run := handset.Config{
				Radio: cfg, InitialCommands: f.initialCommands(), Record: f.record, Input: os.Stdin, Interactive: isTerminal,
				Print: func(line string) { fmt.Fprintln(cmd.OutOrStdout(), printable(line)) },
			}
			if f.emergency {
				run.EmergencyGroup = f.group
			}
			if f.bootstrap.url != "" {
				if err := f.logIn(ctx, &run); err != nil {
					return err
				}
			}
			return handset.Run(ctx, run)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&f.nodes, "sip", []string{"127.0.0.1"},
		"the nodes' SIP addresses, as `host[:port],...`; it turns to the next when one is silent")
	flags.StringVar(&f.password, "password", "", "the user's `password`; HOLDFAST_PASSWORD keeps it out of the list of processes")
	flags.StringVar(&f.digest, "digest", "SHA-256",
		"the `algorithm` of authentication: SHA-256, or MD5 for a user whose password_digest is only that")
	flags.StringVar(&f.identity, "public-identity", "", "the `identity` to register with, if it is not USER")
	flags.StringVar(&f.service, "service-identity", "mcptt", "the `identity` that requests go to, if the system has set its own")
	flags.StringVar(&f.transport, "transport", "udp", "`transport`: udp, tcp or tls")
	flags.StringVar(&f.caFile, "ca-file", "", "the PEM `file` of the authority that the nodes' certificates are from (default: the machine's)")
	flags.StringVar(&f.codec, "codec", radio.PCMU.Name,
		"its `codec`: AMR-WB, AMR, opus, G722, PCMA or PCMU; all but the last two need holdfast-codecs to talk or record")
	flags.BoolVar(&f.srtp, "srtp", false, "encrypt voice with SRTP, and refuse calls without it; use it with --transport tls")
	flags.DurationVar(&f.keepAlive, "keep-alive", 15*time.Second,
		"how often it sends on every port, so that a NAT stays open, and asks whether its node is there")
	flags.StringVar(&f.at, "at", "", "report this position, as `LAT,LON`, for as long as it runs")
	flags.StringSliceVar(&f.aliases, "alias", nil, "take on these functional `aliases`")
	flags.StringVar(&f.group, "group", "", "join this `group`")
	flags.BoolVar(&f.idle, "idle", false, "only follow the group, and wait to be called")
	flags.BoolVar(&f.emergency, "emergency", false, "make an emergency call to the group")
	flags.StringVar(&f.talk, "talk", "", "then take the floor, play this WAV `file`, and leave")
	flags.StringVar(&f.record, "record", "", "save what it hears in this WAV `file`")
	f.bootstrap.define(flags)
	transports := cobra.FixedCompletions([]string{"udp", "tcp", "tls"}, cobra.ShellCompDirectiveNoFileComp)
	_ = cmd.RegisterFlagCompletionFunc("transport", transports) // It fails only for a flag that is not defined.
	return cmd
}

func (f *radioFlags) initialCommands() (commands []string) {
	if f.at != "" {
		commands = append(commands, "at "+f.at)
	}
	if len(f.aliases) > 0 {
		commands = append(commands, "alias "+strings.Join(f.aliases, " "))
	}
	switch {
	case f.emergency: // It must wait for nothing, so the handset begins with it.
	case f.idle:
		commands = append(commands, "follow "+f.group)
	case f.group != "":
		commands = append(commands, "join "+f.group)
	}
	if f.talk != "" {
		commands = append(commands, "talk "+f.talk, "quit")
	}
	return commands
}

func (f *radioFlags) config(user string) (cfg radio.Config, err error) {
	cfg = radio.Config{Password: f.password, SHA256: strings.EqualFold(f.digest, "SHA-256"), Queueing: true, Answering: radio.AutoAnswer}
	cfg.KeepAlive = f.keepAlive
	cfg.User, err = uri.Within("", user)
	if err != nil {
		return cfg, fmt.Errorf("write the user as name@domain: %w", err)
	}
	_, domain := uri.Split(cfg.User)
	cfg.PublicIdentity, err = uri.Within(domain, cmp.Or(f.identity, cfg.User))
	if err != nil {
		return cfg, fmt.Errorf("--public-identity: %w", err)
	}
	cfg.Service, err = uri.Within(domain, f.service)
	if err != nil {
		return cfg, fmt.Errorf("--service-identity: %w", err)
	}
	cfg.Codec = radio.CodecNamed(f.codec)
	if f.srtp {
		cfg.SRTP = sdes.AES128CM80
	}
	switch {
	case f.password == "":
		return cfg, errors.New("give the user's password in HOLDFAST_PASSWORD or --password")
	case !cfg.SHA256 && !strings.EqualFold(f.digest, "MD5"):
		return cfg, fmt.Errorf("--digest: %q is not SHA-256 or MD5", f.digest)
	case cfg.Codec.Name == "":
		return cfg, fmt.Errorf("--codec: %q is not AMR-WB, AMR, opus, G722, PCMA or PCMU", f.codec)
	case f.group == "" && f.bootstrap.url == "" && (f.idle || f.emergency || f.talk != ""):
		return cfg, errors.New("--idle, --emergency and --talk need --group")
	case f.keepAlive < time.Second:
		return cfg, errors.New("--keep-alive is at least 1s")
	}
	port := uint16(5060)
	switch strings.ToLower(f.transport) {
	case "udp":
	case "tcp":
		cfg.TCP = true
	case "tls":
		cfg.TLS, err = clientTLSConfig(f.caFile)
		if err != nil {
			return cfg, err
		}
		cfg.TLS.ServerName, port = domain, 5061
	default:
		return cfg, fmt.Errorf("--transport: %q is not udp, tcp or tls", f.transport)
	}
	for _, node := range f.nodes {
		route, err := net.Dial("udp", withPort(node, port)) // It sends nothing, and tells which address of ours leads there.
		if err != nil {
			return cfg, fmt.Errorf("--sip: %w", err)
		}
		local, remote := route.LocalAddr().(*net.UDPAddr).AddrPort(), route.RemoteAddr().(*net.UDPAddr).AddrPort()
		route.Close()
		cfg.Address = cmp.Or(cfg.Address, local.Addr().Unmap())
		cfg.Nodes = append(cfg.Nodes, netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port()))
	}
	return cfg, nil
}
