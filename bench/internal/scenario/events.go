package scenario

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/operator/audit"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

const eventTarget = 250 * time.Millisecond

// eventFeed measures how soon subscribers learn of events.
type eventFeed struct {
	rate, subscribers int
	duration          time.Duration
}

func (e *eventFeed) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "events",
		Short:       "The delay of /v1/events, under call load",
		Annotations: onlyLocal,
		Long: "Make private calls, while subscribers on all nodes follow /v1/events.\n\n" +
			"An event's delay runs from its own time, which its shard gives it just before the commit, until a subscriber has read it.",
	}
	CountFlag(cmd.Flags(), &e.rate, "rate", 200, 1, "calls a second, each of which has six events")
	CountFlag(cmd.Flags(), &e.subscribers, "subscribers", 6, 1, "streams, which take the nodes in turn")
	durationFlag(cmd.Flags(), &e.duration)
	return cmd
}

func (e *eventFeed) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	cluster, err := env.Start(ctx, harness.SystemOfUsers(2*e.rate))
	if err != nil {
		return err
	}
	defer cluster.Close()
	trial, err := harness.OpenTrial(ctx, cluster, 2*e.rate, nil)
	if err != nil {
		return err
	}
	defer trial.Bank.Close()

	var delay report.Histogram
	var reading sync.WaitGroup
	defer reading.Wait()
	streams, hangUp := context.WithCancel(ctx)
	defer hangUp()
	for i := range e.subscribers {
		lines, err := subscribe(streams, cluster.Edge(i), cluster.Token, &reading)
		if err != nil {
			return err
		}
		reading.Go(func() { timeEvents(lines, &delay) })
	}
	spent, err := cluster.Meter(func() error {
		_, err := trial.Call(ctx, e.rate, e.rate, e.duration)
		return err
	})
	if err != nil {
		return err
	}
	expected, err := countCallEvents(ctx, cluster)
	if err != nil {
		return err
	}
	expected *= e.subscribers
	for deadline := time.Now().Add(lostAfter); delay.Count() < expected && time.Now().Before(deadline); {
		if err := wake.Sleep(ctx, eventTarget); err != nil {
			return err
		}
	}
	r.Count("events", "events read", delay.Count())
	r.Value("missed", "events missed", float64(max(0, expected-delay.Count())), "").WantAtMost(0)
	r.Spread("delay", "from an event to its subscriber", &delay).WantP99(eventTarget)
	spent.AddTo(r)
	return nil
}

const callEvents = "kind=call-started,call-joined,call-left,call-ended"

// subscribe returns once the stream has begun. The stream is closed when the context ends.
func subscribe(ctx context.Context, n *testbed.Node, token string, closing *sync.WaitGroup) (*bufio.Scanner, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.HTTP.String()+"/v1/events?"+callEvents, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+token)
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	if res.StatusCode != http.StatusOK {
		res.Body.Close()
		return nil, fmt.Errorf("%s answered %s to a subscriber", n.Name, res.Status)
	}
	closing.Go(func() {
		<-ctx.Done()
		res.Body.Close()
	})
	return bufio.NewScanner(res.Body), nil
}

func timeEvents(lines *bufio.Scanner, delay *report.Histogram) {
	for lines.Scan() {
		var event audit.Entry
		if data, isData := strings.CutPrefix(lines.Text(), "data: "); isData && json.Unmarshal([]byte(data), &event) == nil {
			delay.Record(time.Since(event.At))
		}
	}
}

func countCallEvents(ctx context.Context, cluster *harness.Cluster) (int, error) {
	var export struct{ Events []struct{} }
	err := getJSON(ctx, cluster, 0, "/v1/audit?"+callEvents, &export)
	return len(export.Events), err
}

// getJSON asks the nodes in turn.
func getJSON(ctx context.Context, cluster *harness.Cluster, turn int, path string, answer any) error {
	body, err := cluster.Edge(turn).Get(ctx, path, cluster.Token)
	if err != nil {
		return err
	}
	return json.Unmarshal(body, answer)
}
