package e2e

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// Radios and operators on both sides of a partition act at random, and what stands afterwards is checked (merge_model_test.go).

const (
	// Only the last requests about a user's distress show in the end, so each plot spreads its own over several groups.
	groupsPerPlot    = 6
	requestsAtOnce   = 12
	requestsInTurn   = 24
	maxRequestOffset = 100 * time.Millisecond
)

var usersInDistress = []string{ann, bob}

// mergeTrial has one node that is cut off again and again.
type mergeTrial struct {
	networkCluster
	random *rand.Rand
	host   *testbed.Node
	groups []string           // Those of the present plot.
	radios map[caller]*device // Each user has one on each side.
	begun  time.Time

	mu      sync.Mutex
	history mergeHistory
	faults  []error
}

type caller struct {
	user string
	far  bool
}

// mergePlots each begin and end with all nodes up and joined.
var mergePlots = []struct {
	name string
	play func(*mergeTrial)
}{
	{"a split", func(m *mergeTrial) {
		heal := m.splitWhileActing()
		m.actInTurn()
		heal()
	}},
	{"a flap", func(m *mergeTrial) {
		heal := m.splitWhileActing()
		m.actInTurn()
		m.actDuring(func() {
			heal()
			m.awaitRejoin()
			heal = m.split()
		})
		m.awaitIsolated(m.host)
		m.actInTurn()
		heal()
	}},
	{"kills of the host", func(m *mergeTrial) {
		heal := m.splitWhileActing()
		m.actInTurn()
		m.killHost()
		m.awaitIsolated(m.host)
		m.actInTurn()
		heal()
		m.awaitRejoin()
		m.killHost()
	}},
	{"a cut of the link alone", func(m *mergeTrial) {
		var heal func()
		m.actDuring(func() { heal = m.cut(m.Links(m.host, true, true)...) })
		heal()
	}},
}

func newMergeTrial(nc networkCluster, seed uint64) *mergeTrial {
	m := &mergeTrial{networkCluster: nc, random: rand.New(rand.NewPCG(seed, 0)), radios: map[caller]*device{}, begun: time.Now()}
	m.host = nc.Nodes[m.random.IntN(len(nc.Nodes))]
	isFar := func(c *radio.Config) { c.Address = nc.network.FarPublic() }
	for i, user := range usersInDistress {
		m.radios[caller{user, true}] = nc.newDevice(nc.Radio(user, m.host), staysAtItsNode, isFar)
		m.radios[caller{user, false}] = nc.newDevice(nc.Radio(user, nc.Others(m.host)[i]), staysAtItsNode)
	}
	return m
}

func (m *mergeTrial) now() time.Duration { return time.Since(m.begun) }

func (m *mergeTrial) split() (heal func()) {
	undo, err := m.Split(m.host)
	m.must(err)
	from := m.now()
	return func() {
		m.history.splits = append(m.history.splits, span{from, m.now()})
		m.must(undo())
	}
}

// splitWhileActing has some requests meet the split on their way, and returns once the host serves by itself.
func (m *mergeTrial) splitWhileActing() (heal func()) {
	m.actDuring(func() { heal = m.split() })
	m.awaitIsolated(m.host)
	return heal
}

// awaitRejoin returns at about the time that the merge begins.
func (m *mergeTrial) awaitRejoin() {
	m.eventually(func() error {
		if mentions(fmt.Sprint(m.host.Ready(m.ctx)), "is isolated") == nil {
			return errors.New("the host is still isolated")
		}
		return nil
	})
}

func (m *mergeTrial) killHost() {
	m.host.Kill()
	m.must(m.host.Restart())
}

// actInTurn makes a batch of requests, one after another. The model leaves little open about those.
func (m *mergeTrial) actInTurn() {
	for range requestsInTurn {
		m.record(m.drawRequest())
	}
}

// actDuring makes a batch of requests while a fault strikes, and waits for their outcomes.
func (m *mergeTrial) actDuring(fault func()) {
	var requests sync.WaitGroup
	defer requests.Wait()
	for range requestsAtOnce {
		r, send := m.drawRequest()
		requests.Add(1)
		// The offsets order some requests and let others overlap. The check holds for any order.
		time.AfterFunc(time.Duration(m.random.Int64N(int64(maxRequestOffset))), func() {
			defer requests.Done()
			m.record(r, send)
		})
	}
	fault()
}

func (m *mergeTrial) drawRequest() (distressRequest, func(context.Context) error) {
	toss := func() bool { return m.random.IntN(2) == 0 }
	by := caller{usersInDistress[m.random.IntN(len(usersInDistress))], toss()}
	group, d := m.groups[m.random.IntN(len(m.groups))], m.radios[by]
	r := distressRequest{distress: distress{group, by.user, toss()}, cancels: toss(), far: by.far}
	message := func(option radio.Option) func(context.Context) error {
		return func(ctx context.Context) error { return d.SendMessage(ctx, group, option) }
	}
	switch byOperator := toss(); {
	case !r.cancels && r.alert:
		return r, message(radio.Alert())
	case !r.cancels:
		return r, func(ctx context.Context) error {
			_, err := d.Join(ctx, group, radio.Emergency())
			return err
		}
	case byOperator:
		r.user = ""
		return r, m.order(r, m.random.IntN(2))
	case r.alert:
		return r, message(radio.CancelAlert())
	default:
		r.user = ""
		return r, message(radio.CancelEmergency())
	}
}

func (m *mergeTrial) order(r distressRequest, nearNode int) func(context.Context) error {
	via, what := m.Others(m.host)[nearNode], "/emergency"
	if r.far {
		via = m.host
	}
	if r.alert {
		what = "/alerts"
	}
	return func(ctx context.Context) error { return via.Delete(ctx, "/v1/groups/"+url.QueryEscape(r.group)+what) }
}

func (m *mergeTrial) record(r distressRequest, send func(context.Context) error) {
	r.called = m.now()
	err := send(m.ctx)
	r.returned = m.now()
	status := radio.StatusOf(err)
	if refusal, isHTTP := errors.AsType[*testbed.HTTPError](err); isHTTP {
		status = refusal.Status
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case err == nil:
	case status == http.StatusNotFound && r.cancels: // The operator has found nothing to cancel.
		return
	case status == 0, status == 480, status == 487, status == 503: // A call that fails may have raised its emergency all the same.
		r.returned = never
	default:
		m.faults = append(m.faults, err)
		return
	}
	m.history.requests = append(m.history.requests, r)
}

// actBeforeAnyFault gives the plots distress to begin with, which both sides know of.
func (m *mergeTrial) actBeforeAnyFault(groups []string) {
	for m.groups = range slices.Chunk(groups, groupsPerPlot) {
		m.actInTurn()
	}
	m.history.wholes = append(m.history.wholes, span{0, m.now()})
	m.must(m.host.AwaitCaughtUp(m.ctx))
	m.history.wholes = append(m.history.wholes, span{m.now(), m.now()})
}

func (m *mergeTrial) standing(groups []string) (all []distress) {
	for _, group := range groups {
		var status testbed.GroupStatus
		m.eventually(func() (err error) {
			status, err = m.host.Group(m.ctx, group)
			return err
		})
		require.Equal(m.t, len(status.EmergencyUsers) > 0, status.Emergency, "%+v", status)
		for _, user := range status.EmergencyUsers {
			all = append(all, distress{group, user, false})
		}
		for _, user := range status.Alerts {
			all = append(all, distress{group, user, true})
		}
	}
	return all
}

// inMemory keeps the nodes' data off the disk. A node answers without a disk that is slow, and a kill could then lose a raise.
func inMemory(t *testing.T) clusterOption {
	dir, err := os.MkdirTemp("/dev/shm", "holdfast-")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return func(c *testbed.Config) { c.Dir = dir }
}

// seedOfTest is that of the property tests, where 0 asks for a new one.
func seedOfTest() uint64 {
	seed, _ := strconv.ParseUint(os.Getenv("RAPID_SEED"), 10, 64)
	if seed == 0 {
		return rand.Uint64()
	}
	return seed
}

func TestWhatStandsAfterAMergeAgreesWithTheHistory(t *testing.T) {
	if !isolated(t) {
		return
	}
	seed := seedOfTest()
	t.Logf("RAPID_SEED=%d gives these requests and faults, but not their timing", seed)
	var groups []string
	options := []clusterOption{withFlags("--limit-exempt", "10.0.0.0/8"), inMemory(t)}
	for i := range len(mergePlots) * groupsPerPlot {
		groups = append(groups, testbed.ID(fmt.Sprint("group-", i)))
		options = append(options, withGroup(testbed.Group{ID: groups[i], EmergencyTimeout: time.Hour}))
	}
	m := newMergeTrial(startOnNetwork(t, options...), seed)
	m.actBeforeAnyFault(groups)

	for i, plot := range mergePlots {
		m.groups = groups[i*groupsPerPlot:][:groupsPerPlot]
		plot.play(m)
		m.awaitMerged()
		require.NoError(t, errors.Join(m.faults...), plot.name)
		require.NoError(t, m.history.check(m.standing(groups)), "after %s; splits %v, wholes %v", plot.name, m.history.splits, m.history.wholes)
	}

	must, may := m.history.verdicts()
	decided := map[bool]int{}
	for d := range may {
		if must[d] == may[d] {
			decided[must[d]]++
		}
	}
	t.Logf("%d requests about %d distresses: %d had to stand, and %d had to be gone",
		len(m.history.requests), len(may), decided[true], decided[false])
	require.NotEmpty(t, decided, "the history has allowed everything")
}
