package scenario

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/testbed"
)

// standInGroups is enough for each node to lead some group's shard.
const standInGroups = 24

// standIn measures how soon an idle radio behind NAT is in an emergency call, after the node that it talks to has failed.
type standIn struct {
	rounds int

	crew  *crew
	times map[string]*report.Histogram // By the key of a row.
}

// nodeFailure is what one round does.
type nodeFailure struct{ powerCut, leadsShard, leadsDirectory bool }

// standInRows are the ways in which the same samples are grouped.
var standInRows = []struct{ key, label string }{
	{"all", "fault to hearing the emergency call"},
	{"crash_udp", "  after a crash, on UDP"}, {"crash_tls", "  after a crash, on TLS"},
	{"power_udp", "  after a power cut, on UDP"}, {"power_tls", "  after a power cut, on TLS"},
	{"shard", "  the node led the group's shard"}, {"directory", "  the node led the directory"}, {"edge", "  the node led neither"},
}

func (s *standIn) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "stand-in",
		Short:       "An emergency for idle radios behind NAT, whose node has just failed",
		Annotations: alwaysOnNetwork,
		Long: "Kill a node that has a floating SIP address, or cut its power, and raise an emergency at once through another node.\n" +
			"Measure from the fault until the failed node's idle radios behind NAT are in the call, and hear the caller.\n" +
			"The node stays down until then. Eight rounds try both faults with a node that leads the group's shard,\n" +
			"the directory, both, and neither.",
	}
	CountFlag(cmd.Flags(), &s.rounds, "rounds", 16, 1, "faults in all")
	return cmd
}

func (s *standIn) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	if env.Nodes != 3 {
		return errors.New("stand-in gives each of three nodes a radio of each kind, so --nodes must be 3")
	}
	var system testbed.System
	provisionCrew(&system, standInGroups)
	cluster, err := env.Start(ctx, system, rebalanceSoon, func(cfg *testbed.Config) {
		cfg.FloatingSIP, cfg.Flags = true, append(cfg.Flags, "--log-level", "debug")
	})
	if err != nil {
		return err
	}
	defer cluster.Close()
	s.crew, err = newCrew(ctx, cluster, 0, standInGroups)
	if err != nil {
		return err
	}
	s.times = map[string]*report.Histogram{}
	for _, row := range standInRows {
		s.times[row.key] = &report.Histogram{}
	}
	for i := range s.rounds {
		f := nodeFailure{powerCut: i&1 != 0, leadsShard: i&2 != 0, leadsDirectory: i&4 != 0}
		name := fmt.Sprintf("round %d, %+v", i+1, f)
		if err := harness.Step(ctx, name, func(ctx context.Context) error { return s.round(ctx, f) }); err != nil {
			return withLogs(cluster, err)
		}
	}
	for _, row := range standInRows {
		if times := s.times[row.key]; times.Count() > 0 {
			r.Spread(row.key, row.label, times).WantMax(alarmTarget)
		}
	}
	return nil
}

func (s *standIn) round(ctx context.Context, f nodeFailure) error {
	if err := s.sendRadiosHome(ctx); err != nil {
		return err
	}
	victim, err := directoryLeader(s.crew.cluster)
	if err != nil {
		return err
	}
	if !f.leadsDirectory {
		others := s.crew.cluster.Others(victim)
		victim = others[rand.N(len(others))]
	}
	caller := s.crew.radios[slices.IndexFunc(s.crew.radios, func(r *idleRadio) bool { return r.edge != victim })]
	group, err := s.findGroup(ctx, caller, func(leader string) bool { return (leader == victim.Name) == f.leadsShard })
	if err != nil {
		return err
	}

	kind, repair, struck := "crash", victim.Restart, time.Now()
	if f.powerCut {
		kind, repair, err = "power", victim.PowerOn, victim.PowerOff()
	} else {
		victim.Kill()
	}
	if err != nil {
		return err
	}
	a := s.crew.raise(ctx, caller, group)
	if err := a.await(ctx); err != nil {
		return err
	}
	for _, r := range s.crew.radios {
		if r.edge == victim && r.hidden {
			s.record(r, struck, kind, f.roles())
		}
	}

	if err := repair(); err != nil {
		return err
	}
	if err := s.crew.cluster.AwaitReady(ctx); err != nil {
		return err
	}
	return a.end(ctx)
}

func (s *standIn) record(r *idleRadio, struck time.Time, kind string, roles []string) {
	told, heard := r.times()
	transport := "_udp"
	if r.tls {
		transport = "_tls"
	}
	for _, key := range append([]string{"all", kind + transport}, roles...) {
		s.times[key].Record(max(told.Sub(struck), heard.Sub(struck)))
	}
}

// sendRadiosHome waits until the cluster is whole, and has each radio register with its own node, which it may have left.
func (s *standIn) sendRadiosHome(ctx context.Context) error {
	cluster := s.crew.cluster
	if err := (&nemesis{cluster: cluster}).awaitRecovery(ctx); err != nil {
		return err
	}
	return harness.ForUsers(ctx, 0, crewSize, func(ctx context.Context, i int) error {
		r := s.crew.radios[i]
		return testbed.Poll(ctx, func() error {
			r.SetNode(r.home)
			if err := r.Register(ctx); err != nil || r.Node() != r.home {
				return errors.Join(err, fmt.Errorf("%v cannot register at %v", r, r.home))
			}
			return nil
		})
	})
}

// findGroup returns a group whose shard has such a leader. Only a call shows that, so it makes an ordinary one in each.
func (s *standIn) findGroup(ctx context.Context, caller *idleRadio, wanted func(leader string) bool) (string, error) {
	for _, group := range s.crew.groups {
		call, err := caller.Join(ctx, group)
		if err != nil {
			return "", err
		}
		session, err := s.crew.session(ctx, group)
		if err := errors.Join(err, call.Hangup(ctx)); err != nil {
			return "", err
		}
		if session.Node != "" && wanted(session.Node) {
			return group, nil
		}
	}
	return "", errors.New("no group's shard has the leader that this round needs")
}

// roles returns the keys of the rows that say what the failed node led.
func (f nodeFailure) roles() (keys []string) {
	if f.leadsShard {
		keys = append(keys, "shard")
	}
	if f.leadsDirectory {
		keys = append(keys, "directory")
	}
	if len(keys) == 0 {
		keys = append(keys, "edge")
	}
	return keys
}

var directoryTerm = regexp.MustCompile(`msg=leading .*group=directory term=(\d+)`)

// directoryLeader returns the node that began the directory's latest term. Only the debug log says which that is.
func directoryLeader(cluster *harness.Cluster) (leader *testbed.Node, _ error) {
	latest := 0
	for _, node := range cluster.Nodes {
		for _, match := range directoryTerm.FindAllStringSubmatch(node.Log(), -1) {
			if term, _ := strconv.Atoi(match[1]); term > latest {
				leader, latest = node, term
			}
		}
	}
	if leader == nil {
		return nil, errors.New("no node's log says that it leads the directory")
	}
	return leader, nil
}
