package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
	"holdfast/internal/operator/trace"
)

func traceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "trace USER", Short: "Print a live ladder of a user's SIP and floor messages, across all nodes", Args: cobra.ExactArgs(1),
		Long: "Print a live ladder of a user's SIP and floor messages, across all nodes, until you interrupt it.\n" +
			"Credentials, tokens and keys are masked before they leave the node.",
		Example: "  holdfast trace ann\n  holdfast trace sip:ann@example.org --full --pcap ann.pcap",
	}
	client := newReporter(cmd)
	full := cmd.Flags().Bool("full", false, "print each message whole")
	pcap := cmd.Flags().String("pcap", "", "also write a capture `file` for Wireshark")
	cmd.ValidArgsFunction = client.completeFrom("users", "id")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		var cluster api.Cluster
		if err := client.get(ctx, "/v1/cluster", &cluster); err != nil {
			return err
		}
		write := newSequenceDiagram(cmd.OutOrStdout(), cluster.Nodes, *full).add
		if client.json {
			write = func(line api.Traced) { _ = json.NewEncoder(cmd.OutOrStdout()).Encode(line) }
		}
		var ended error
		err := client.exchange(ctx, http.MethodGet, "/v1/users/"+url.PathEscape(args[0])+"/trace", nil, func(body io.Reader) error {
			ended = follow(json.NewDecoder(body), write, *pcap)
			return nil
		})
		if ctx.Err() != nil {
			return nil
		}
		return errors.Join(err, ended)
	}
	return cmd
}

// follow writes each frame as it comes, so the capture is whole however the trace ends.
func follow(lines *json.Decoder, write func(api.Traced), pcap string) error {
	capture := io.Discard
	if pcap != "" {
		file, err := os.OpenFile(pcap, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		defer file.Close()
		capture = file
	}
	_, err := capture.Write(trace.PcapHeader())
	for err == nil {
		var line api.Traced
		switch err := lines.Decode(&line); {
		case errors.Is(err, io.EOF): // Its last line has said why.
			return errors.New("the node has ended the trace")
		case err != nil:
			return fmt.Errorf("the node has ended the trace: %w", err)
		}
		if line.Message != nil {
			from, _ := netip.ParseAddrPort(line.Remote) // A partner's may not be known yet.
			to, _ := netip.ParseAddrPort(line.Local)
			if line.Sent {
				from, to = to, from
			}
			_, err = capture.Write(trace.AppendPcap(nil, line.At, from, to, line.Message))
		}
		write(line)
	}
	return err
}
