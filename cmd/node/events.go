package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"holdfast/internal/operator/api"
	"holdfast/internal/operator/audit"
	"holdfast/internal/platform/wake"
)

const (
	// silenceTimeout is three times as long as a node leaves a stream quiet.
	silenceTimeout = 15 * time.Second
	reconnectPause = 250 * time.Millisecond
	// maxEventLine has room for an event that names every member of the largest group.
	maxEventLine = 64 << 20
)

func eventsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "events", Short: "Print the latest audit events, and with --follow each new one as it happens", Args: cobra.NoArgs,
		Long: "Print the audit events of the last ten minutes, or with --follow each new one as it happens.\n" +
			"If the node fails, --follow goes on through another, and misses nothing.",
		Example: "  holdfast events --follow --kind emergency-raised,alert-raised\n  holdfast events --follow --json --after 12.0.7.3.0.9",
	}
	client := newReporter(cmd)
	choice := pflag.NewFlagSet("", pflag.ContinueOnError) // Each flag is a parameter of the route.
	choice.String("user", "", "only events by or about this user or alias: an `ID`, or a bare name")
	choice.String("group", "", "only events in this group: an `ID`, or a bare name")
	choice.String("kind", "", "only these `kinds`, such as emergency-raised,alert-raised")
	defineTime(choice, "from", "begin at this `time`: "+timeForms)
	choice.String("after", "", "begin after this `cursor`, which --json prints with each event")
	cmd.Flags().AddFlagSet(choice)
	follows := cmd.Flags().BoolP("follow", "f", false, "go on until you interrupt it")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		s := &subscriber{reporter: client, cmd: cmd, query: queryOf(choice)}
		if *follows {
			return s.follow(ctx)
		}
		s.query.Set("follow", "false")
		if !s.query.Has("from") && !s.query.Has("after") {
			s.query.Set("from", "10m")
		}
		return s.read(ctx)
	}
	return cmd
}

// subscriber reads /v1/events. Its query's "after" follows what it has printed.
type subscriber struct {
	*reporter
	cmd       *cobra.Command
	query     url.Values
	connected bool // The present server has answered.
}

// follow turns to the next node whenever one fails. It gives up only if a node refuses it for good.
func (s *subscriber) follow(ctx context.Context) error {
	var cluster api.Cluster
	if err := s.get(ctx, "/v1/cluster", &cluster); err != nil {
		return err
	}
	servers := []string{s.server}
	for _, n := range cluster.Nodes {
		// The token must not go in the clear to a node whose own server is HTTP, if the operator chose HTTPS.
		if n.URL != "" && (strings.HasPrefix(n.URL, "https:") || !strings.HasPrefix(s.server, "https:")) {
			servers = append(servers, n.URL)
		}
	}
	for turn := 0; ; turn++ {
		s.server, s.connected = servers[turn%len(servers)], false
		err := s.read(ctx)
		refusal, isRefusal := errors.AsType[refusalError](err)
		switch {
		case ctx.Err() != nil:
			return nil
		case isRefusal && refusal.status != http.StatusServiceUnavailable, turn == 0 && !s.connected:
			return err
		case s.connected:
			fmt.Fprintf(s.cmd.ErrOrStderr(), "lost %s, and resuming through any node: %v\n", s.server, err)
		}
		_ = wake.Sleep(ctx, reconnectPause) // The next turn sees whether the context has ended.
	}
}

func (s *subscriber) read(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(transferTimeout, func() { cancel(errors.New("the node has fallen silent")) })
	if s.query.Has("after") {
		silence.Reset(silenceTimeout)
	}
	defer silence.Stop()
	var ended error
	err := s.exchange(ctx, http.MethodGet, "/v1/events?"+s.query.Encode(), nil, func(body io.Reader) error {
		s.connected = true
		ended = readServerSentEvents(body, func() { silence.Reset(silenceTimeout) }, s.print)
		return nil
	})
	return errors.Join(err, ended)
}

func (s *subscriber) print(e serverSentEvent) error {
	var content struct {
		Cursor string `json:"cursor"`
		audit.Entry
		Missed uint64 `json:"missed,omitempty"`
		Error  string `json:"error,omitempty"`
	}
	if e.data != "" {
		if err := json.Unmarshal([]byte(e.data), &content); err != nil {
			return fmt.Errorf("an event is not as a Holdfast node would send it: %w", err)
		}
	}
	content.Cursor = e.id
	switch {
	case e.kind == "error":
		return errors.New(content.Error)
	case e.kind == "gap":
		fmt.Fprintf(s.cmd.ErrOrStderr(), "%d events are missing here: they are no longer in the audit trail\n", content.Missed)
	case e.data == "":
	case s.json:
		_ = json.NewEncoder(s.cmd.OutOrStdout()).Encode(content) // A closed pipe ends the program by its signal.
	default:
		fmt.Fprintln(s.cmd.OutOrStdout(), describeEvent(content.Entry))
	}
	if e.id != "" {
		s.query.Set("after", e.id)
	}
	return nil
}

func describeEvent(e audit.Entry) string {
	words := slices.Concat([]string{e.At.Format(audit.TimeFormat), e.Kind, e.User, e.Operator, e.Group}, e.Others,
		[]string{e.Target, e.Detail, e.Position.String(), e.Leg.String()})
	return printable(strings.Join(slices.DeleteFunc(words, func(word string) bool { return word == "" }), "  "))
}

type serverSentEvent struct{ id, kind, data string }

// readServerSentEvents reads the part of HTML 9.2 that a node writes. It calls alive for each line, comments included.
func readServerSentEvents(from io.Reader, alive func(), each func(serverSentEvent) error) error {
	lines := bufio.NewScanner(from)
	lines.Buffer(nil, maxEventLine)
	var e serverSentEvent
	for lines.Scan() {
		alive()
		switch field, value, _ := strings.Cut(lines.Text(), ": "); {
		case field == "id":
			e.id = value
		case field == "event":
			e.kind = value
		case field == "data":
			e.data = value
		case lines.Text() == "":
			if err := each(e); err != nil {
				return err
			}
			e = serverSentEvent{}
		}
	}
	return lines.Err()
}
