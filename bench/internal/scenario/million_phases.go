package scenario

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"holdfast/bench/internal/harness"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

const (
	crowdGroupSize   = 100
	registeredMetric = "holdfast_registered_users"
	// pollRest is between two looks at a node that is starting.
	pollRest = 100 * time.Millisecond

	usersFile, sheetFile, exportFile = "users.yaml", "sheet.csv", "export.yaml"
)

// phase is one step of million.
type phase struct {
	name string
	work func(context.Context) error
}

func (m *millionRun) phases(ctx context.Context, phases ...phase) error {
	for _, p := range phases {
		if err := m.measure(ctx, p); err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
	}
	return nil
}

// measure runs a phase under traffic, and reports how that fared.
func (m *millionRun) measure(ctx context.Context, p phase) error {
	r := m.report
	terms, err := m.cluster.Total(ctx, harness.TermsMetric)
	if err != nil {
		return err
	}
	var took time.Duration
	var peak float64
	made, asked, err := m.traffic.during(ctx, func() (err error) {
		ctx, cancel := context.WithTimeout(ctx, phaseTimeout)
		defer cancel()
		began := time.Now()
		if p.changesNodes() {
			err = p.work(ctx)
		} else {
			peak, err = m.peakMemory(func() error { return p.work(ctx) })
		}
		took = time.Since(began)
		return err
	})
	if err != nil {
		return err
	}
	r.Value(p.name, p.name+" took", took.Seconds(), "s")
	made.addTo(r, p.name)
	r.Spread(p.name+"_floor_granted", p.name+": Floor Request to Granted", &asked.granted).WantP99(grantTarget)
	r.Value(p.name+"_floor_failed", "    floor requests failed", float64(asked.failed.Count()), "").WantAtMost(0)
	if asked.failed.First != nil {
		r.Warn("The first failed floor request in %s was of %v.", p.name, asked.failed.First)
	}
	if p.changesNodes() {
		return nil
	}
	r.Value(p.name+"_memory", "    most resident memory of a node", peak, "MB")
	after, err := m.cluster.Total(ctx, harness.TermsMetric)
	r.Value(p.name+"_elections", "    elections", after-terms, "").WantAtMost(0)
	return err
}

// changesNodes reports whether leaders are meant to move in the phase, and whether the processes to be metered change.
func (p phase) changesNodes() bool { return p.name == "restart" || p.name == "join" }

// peakMemory looks once a second, and at the end.
func (m *millionRun) peakMemory(work func() error) (megabytes float64, _ error) {
	spent, err := m.cluster.Meter(work)
	if err != nil {
		return 0, err
	}
	last, err := m.cluster.LargestResident()
	return slices.Max(append(spent.Resident, last)), err
}

func (m *millionRun) path(name string) string { return filepath.Join(m.folder, name) }

func (m *millionRun) writeFile(name string, write func(io.Writer) error) error {
	file, err := os.Create(m.path(name))
	if err != nil {
		return err
	}
	w := bufio.NewWriter(file) // It remembers an error until Flush.
	return errors.Join(write(w), w.Flush(), file.Close())
}

func (m *millionRun) writeFiles() error {
	return errors.Join(m.writeFile(usersFile, m.writeUsers), m.writeFile(sheetFile, m.writeSheet))
}

func (m *millionRun) writeUsers(w io.Writer) error {
	fmt.Fprintln(w, "users:")
	for user := m.few; user < m.users; user++ {
		id := harness.UserID(user)
		fmt.Fprintf(w, "  - id: %s\n    name: 'User %d'\n    role: %s\n    password: '%s'\n", id, user, testbed.Member, testbed.Password(id))
	}
	fmt.Fprintln(w, "groups:")
	for user := m.few; user < m.users; user++ {
		if n := user - m.few; n%crowdGroupSize == 0 {
			fmt.Fprintf(w, "  - id: %s\n    members:\n", harness.GroupID(floorGroups+n/crowdGroupSize))
		}
		fmt.Fprintf(w, "      - %s\n", harness.UserID(user))
	}
	return nil
}

func (m *millionRun) writeSheet(w io.Writer) error {
	fmt.Fprintln(w, "id,name")
	for user := m.few; user < m.users; user += 10 {
		fmt.Fprintf(w, "%s,Renamed %d\n", harness.UserID(user), user)
	}
	for user := m.users; user <= m.users+m.users/100; user++ {
		fmt.Fprintf(w, "%s,New %d\n", harness.UserID(user), user)
	}
	return nil
}

// operated is the node that the commands go to.
func (m *millionRun) operated() *testbed.Node { return m.cluster.Nodes[m.env.Nodes-1] }

func (m *millionRun) provision(ctx context.Context) error {
	return m.operated().Operate(ctx, "apply", m.path(usersFile), "--in-parts")
}

func (m *millionRun) register(ctx context.Context) error {
	refused, err := m.crowd.register(ctx)
	if err != nil {
		return err
	}
	if refused.First != nil {
		m.report.Warn("%d registrations were refused, and then tried again. The first was %v.", refused.Count(), refused.First)
	}
	return m.awaitDirectory(ctx, m.operated())
}

// callSteadily lasts for several turns, so that it holds some cycles of the collector.
func (m *millionRun) callSteadily(ctx context.Context) error {
	made := &calls{}
	err := m.crowd.callFor(ctx, m.rate, 4*m.duration, made)
	made.addTo(m.report, "crowd")
	return err
}

func (m *millionRun) export(ctx context.Context) error {
	return m.writeFile(exportFile, func(w io.Writer) error { return m.exportTo(ctx, w) })
}

func (m *millionRun) exportTo(ctx context.Context, w io.Writer) error {
	var complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, m.env.Binary, "export", "--server", m.operated().HTTP.String(), "--token", m.cluster.Token)
	cmd.Stdout, cmd.Stderr = w, &complaint
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("holdfast export: %w: %s", err, &complaint)
	}
	return nil
}

func (m *millionRun) importSheet(ctx context.Context) error {
	return m.operated().Operate(ctx, "import", "users", m.path(sheetFile), "--in-parts")
}

func (m *millionRun) applyExport(ctx context.Context) error {
	return m.operated().Operate(ctx, "apply", m.path(exportFile), "--in-parts", "--prune")
}

// checkExport requires that the system is again just what was exported.
func (m *millionRun) checkExport(ctx context.Context) error {
	file, err := os.Open(m.path(exportFile))
	if err != nil {
		return err
	}
	defer file.Close()
	first, second := sha256.New(), sha256.New()
	size, err := io.Copy(first, file)
	if err != nil {
		return err
	}
	if err := m.exportTo(ctx, second); err != nil {
		return err
	}
	if !bytes.Equal(first.Sum(nil), second.Sum(nil)) {
		return errors.New("after the export was applied, a second export differs from it")
	}
	m.report.Value("export_size", "the export, which a second one equals", float64(size)/1e6, "MB")
	return nil
}

func (m *millionRun) restart(ctx context.Context) error {
	node := m.operated()
	if err := errors.Join(node.Terminate(ctx), node.Restart()); err != nil {
		return err
	}
	return m.awaitDirectory(ctx, node)
}

func (m *millionRun) join(ctx context.Context) error {
	node, err := m.cluster.Add(m.cluster.Nodes[0])
	if err != nil {
		return err
	}
	return m.awaitDirectory(ctx, node)
}

// awaitDirectory waits until a node is ready, and counts every user as registered.
func (m *millionRun) awaitDirectory(ctx context.Context, node *testbed.Node) error {
	for {
		err := m.checkDirectory(ctx, node)
		if err == nil || node.Exited() || wake.Sleep(ctx, pollRest) != nil {
			return err
		}
	}
}

func (m *millionRun) checkDirectory(ctx context.Context, node *testbed.Node) error {
	if err := node.Ready(ctx); err != nil {
		return err
	}
	metrics, err := node.Metrics(ctx)
	if err != nil {
		return err
	}
	if registered := int(metrics.Sum(registeredMetric)); registered != m.users {
		return fmt.Errorf("%s counts %d registered users, not %d", node.Name, registered, m.users)
	}
	return nil
}
