package scenario

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/google/uuid"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/bootstrap"
	"holdfast/internal/client/radio"
	"holdfast/internal/directory/document"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

const (
	startTarget          = 60.0 // Seconds.
	startEmergencyTarget = 300 * time.Millisecond
	changeTarget         = 10 * time.Second
	flooders             = 256
	emergencyInterval    = 200 * time.Millisecond
)

// handsets measures standard handsets that are all switched on together, and then a change of one group.
type handsets struct {
	count, members, atOnce, changes int
	floodTime                       time.Duration

	cluster    *harness.Cluster
	started    []*bootstrap.Handset // Those of the first group.
	transports []*http.Transport    // Likewise.
}

func (h *handsets) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "handsets",
		Annotations: onlyLocal,
		Short:       "Standard handsets that all start together, and a change of their group",
		Long: "Take each handset through the standard's whole start, on a TLS connection of its own: the initial configuration,\n" +
			"REGISTER, the login, service authorisation, two subscriptions, four documents, and its affiliation.\n" +
			"Meanwhile another radio makes five emergency calls a second.\n\n" +
			"Then rename the first group, and time that from the API's request until its last member has fetched the new document.\n" +
			"Last, flood the first node's port with handshakes for --duration, while the emergency calls go to that node.",
	}
	CountFlag(cmd.Flags(), &h.count, "handsets", 10000, 1, "handsets")
	CountFlag(cmd.Flags(), &h.members, "members", 1000, 1, "members of each group")
	CountFlag(cmd.Flags(), &h.atOnce, "at-once", 64, 1, "handsets that are in the middle of their start")
	CountFlag(cmd.Flags(), &h.changes, "changes", 3, 1, "changes of the group")
	durationFlag(cmd.Flags(), &h.floodTime)
	return cmd
}

func (h *handsets) Run(ctx context.Context, env *harness.Environment, r *report.Report) (err error) {
	h.members = min(h.members, h.count)
	groups := (h.count + h.members - 1) / h.members
	system := harness.SystemOfGroups(groups, h.members)
	caller := groups * h.members
	system.Users = append(system.Users, harness.SystemOfUsers(caller + 1).Users[caller])
	system.Groups = append(system.Groups, testbed.Group{ID: harness.GroupID(groups), Members: []string{harness.UserID(caller)}})
	h.cluster, err = env.Start(ctx, system, testbed.ServeHandsets)
	if err != nil {
		return err
	}
	defer h.cluster.Close()
	device, err := h.cluster.Register(ctx, caller, func(cfg *radio.Config) { cfg.Nodes = []netip.AddrPort{h.cluster.Nodes[0].SIP} })
	if err != nil {
		return err
	}
	if err := h.startAll(ctx, r, device, harness.GroupID(groups)); err != nil {
		return err
	}
	if err := h.changeGroup(ctx, r); err != nil {
		return err
	}
	return h.flood(ctx, r, device, harness.GroupID(groups))
}

// flood comes from an address that has no limit of its own, and so stands for one from many addresses.
func (h *handsets) flood(ctx context.Context, r *report.Report, device *radio.Radio, callersGroup string) error {
	var emergencies report.Histogram
	flooding, stop := context.WithTimeout(ctx, h.floodTime)
	defer stop()
	transport := h.cluster.HandsetTransport(h.cluster.ClientAddress(1))
	transport.DisableKeepAlives = true
	spent, err := h.cluster.Meter(func() error {
		var all errgroup.Group
		for range flooders {
			all.Go(func() error {
				for flooding.Err() == nil {
					_, _ = bootstrap.Open(flooding, bootstrap.Config{URL: h.cluster.Nodes[0].HandsetURL(), Transport: transport}) // Many are refused.
				}
				return nil
			})
		}
		all.Go(func() error { return callUntil(ctx, flooding, device, callersGroup, &emergencies) })
		return all.Wait()
	})
	if err != nil {
		return err
	}
	r.Value("flooded_cpu", "CPU of the flooded node", 100*spent.Cores(spent.Nodes[0]), "% of a core")
	r.Spread("emergency_in_flood", "emergency INVITE to 200, in the flood", &emergencies).WantMax(startEmergencyTarget)
	return nil
}

func (h *handsets) startAll(ctx context.Context, r *report.Report, device *radio.Radio, callersGroup string) error {
	var each, emergencies report.Histogram
	var calling errgroup.Group
	allStarted, stop := context.WithCancel(ctx)
	calling.Go(func() error { return callUntil(ctx, allStarted, device, callersGroup, &emergencies) })

	h.started, h.transports = make([]*bootstrap.Handset, h.members), make([]*http.Transport, h.members)
	began := time.Now()
	spent, err := h.cluster.Meter(func() error {
		return harness.ForUsersAtOnce(ctx, 0, h.count, h.atOnce, func(ctx context.Context, user int) error {
			defer func(began time.Time) { each.Record(time.Since(began)) }(time.Now())
			return h.start(ctx, user)
		})
	})
	took := time.Since(began)
	stop()
	if err := errors.Join(err, calling.Wait()); err != nil {
		return err
	}
	resident, err := h.cluster.LargestResident()
	r.Value("all_started", fmt.Sprintf("until all %d have started", h.count), took.Seconds(), "s").WantAtMost(startTarget)
	r.Spread("start", "one handset's start", &each)
	r.Spread("emergency", "emergency INVITE to 200, meanwhile", &emergencies).WantMax(startEmergencyTarget)
	r.Value("cpu_per_start", "server CPU a start", report.Milliseconds(spent.Server())/float64(h.count), "ms")
	r.Value("resident", "resident memory of the largest node", resident, "MB")
	spent.AddTo(r)
	return err
}

// callUntil makes emergency calls, one at a time, and at least one.
func callUntil(ctx, done context.Context, device *radio.Radio, group string, answered *report.Histogram) error {
	for {
		began := time.Now()
		err := harness.Step(ctx, "an emergency call", func(ctx context.Context) error {
			call, err := device.Join(ctx, group, radio.Emergency())
			if err != nil {
				return err
			}
			answered.Record(time.Since(began))
			_, err = call.Modify(ctx, radio.CancelEmergency())
			return errors.Join(err, call.Hangup(ctx))
		})
		if err != nil || wake.Sleep(done, time.Until(began.Add(emergencyInterval))) != nil || done.Err() != nil {
			return err
		}
	}
}

func (h *handsets) start(ctx context.Context, user int) error {
	id, instance := harness.UserID(user), uuid.New().URN()
	transport := h.cluster.HandsetTransport(h.cluster.ClientAddress(0))
	defer transport.CloseIdleConnections() // So a later change costs each handset a new handshake, as it would hours later.
	handset, err := bootstrap.Open(ctx, bootstrap.Config{URL: h.cluster.Edge(user).HandsetURL(), Transport: transport, Device: instance})
	if err != nil {
		return err
	}
	device, err := h.cluster.Register(ctx, user, func(cfg *radio.Config) { cfg.Instance, cfg.Service = instance, handset.Service })
	if err != nil {
		return err
	}
	if err := handset.LogIn(ctx, id, testbed.Password(id)); err != nil {
		return err
	}
	if err := handset.Start(ctx, device); err != nil {
		return err
	}
	if user < h.members {
		h.started[user], h.transports[user] = handset, transport
	}
	return bootstrap.Affiliate(ctx, device, handset.Profile().DefaultGroup())
}

func (h *handsets) changeGroup(ctx context.Context, r *report.Report) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	fetched := make(chan error, 2*h.members*h.changes)
	for i, handset := range h.started {
		go func() {
			_ = handset.Follow(ctx, func(change *model.DocumentChange, err error) { // One that stops is missed below.
				if err != nil || document.ParsePath(change.Path).Kind == document.Group {
					fetched <- err
				}
			})
		}()
		defer h.transports[i].CloseIdleConnections()
	}
	var reached report.Histogram
	for change := range h.changes {
		if _, err := h.cluster.SettledTotal(ctx, "holdfast_handset_requests_total"); err != nil {
			return err
		}
		for _, transport := range h.transports {
			transport.CloseIdleConnections()
		}
		began := time.Now()
		if err := harness.Step(ctx, "a change", func(ctx context.Context) error { return h.rename(ctx, change, fetched) }); err != nil {
			return err
		}
		reached.Record(time.Since(began))
	}
	r.Spread("change", fmt.Sprintf("a change, until all %d members have fetched it", h.members), &reached).WantMax(changeTarget)
	return nil
}

// rename returns when all members have the new document. The name is in their profiles too, which they fetch as well.
func (h *handsets) rename(ctx context.Context, change int, fetched <-chan error) error {
	patch := fmt.Sprintf(`{"name": "Change %d"}`, change)
	if err := h.cluster.Nodes[0].Patch(ctx, "/v1/groups/"+url.PathEscape(harness.GroupID(0)), patch); err != nil {
		return err
	}
	for done := range h.members {
		select {
		case err := <-fetched:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return fmt.Errorf("%d of %d members have fetched it: %w", done, h.members, context.Cause(ctx))
		}
	}
	return nil
}
