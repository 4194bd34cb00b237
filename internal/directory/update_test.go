package directory

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// unreplicated applies each update at once, and keeps it.
type unreplicated struct {
	*Directory
	commits [][]cluster.Change
	version int
}

func (u *unreplicated) Version() int { return u.version }

func (u *unreplicated) UpdateDirectory(_ context.Context, _, changes []cluster.Change) error {
	u.commits = append(u.commits, changes)
	_, err := u.Apply(changes, false)
	return err
}

const groupCount = 200

func emptyGroups() []byte {
	file := []byte("domain: x.org\nroles: {crew: }\ngroups:\n")
	for i := range groupCount {
		file = fmt.Appendf(file, "  - id: sip:g%d@x.org\n", i)
	}
	return file
}

// withEmptyGroups returns a directory that has no users yet.
func withEmptyGroups(t testing.TB) *unreplicated {
	p, _, err := provision.Parse("", emptyGroups())
	require.NoError(t, err)
	u := &unreplicated{version: 1}
	u.Directory = New(u)
	_, err = u.Provision(t.Context(), p)
	require.NoError(t, err)
	return u
}

func (u *unreplicated) update(t testing.TB, edit provision.Edit) []provision.Change {
	changes, _, err := u.Update(t.Context(), Update{Edit: edit, Progress: func(string) {}})
	require.NoError(t, err)
	return changes
}

// importOf adds users, and shares them out among the groups.
func importOf(users int) provision.Edit {
	sheet := []byte("id,name,password,role,groups\n")
	for i := range users {
		sheet = fmt.Appendf(sheet, "sip:user%d@x.org,User %d,secret-%d,crew,sip:g%d@x.org\n", i, i, i, i%groupCount)
	}
	return provision.ImportUsers("", sheet, func(string) {})
}

func TestAChangeThatIsTooLargeIsRefusedForGood(t *testing.T) {
	u := withEmptyGroups(t)
	huge := u.Provisioned().CloneVT()
	huge.Users = []*model.User{{Id: "sip:ann@x.org", Name: strings.Repeat("x", maxCommit)}}
	_, _, err := u.Update(t.Context(), Update{Edit: provision.Restore(huge), Progress: func(string) {}})
	require.ErrorIs(t, err, ErrTooLarge)
	_, err = New(u).Provision(t.Context(), huge)
	require.ErrorIs(t, err, ErrTooLarge)
	require.Len(t, u.commits, 1, "only the first filling")
}

func TestALaterKeyWaitsForTheClustersVersion(t *testing.T) {
	u := withEmptyGroups(t)
	edit := provision.Groups.Put("sip:g1@x.org", []byte(`{"media_encryption": "required"}`), true)
	const cause = "a group's media_encryption needs cluster version 2, and the cluster is at version 1"
	for _, dryRun := range []bool{true, false} {
		_, _, err := u.Update(t.Context(), Update{Edit: edit, DryRun: dryRun, Progress: func(string) {}})
		require.ErrorContains(t, err, cause)
	}
	next, _, err := edit(u.Running())
	require.NoError(t, err)
	_, err = New(u).Provision(t.Context(), next.Provisioning)
	require.ErrorContains(t, err, cause)
	require.Len(t, u.commits, 1, "only the first filling")

	u.version = 2
	require.Equal(t, []string{"media_encryption: (none) -> required"}, u.update(t, edit)[0].Details)
	require.Equal(t, model.MediaEncryption_ENCRYPTION_REQUIRED, u.Group("sip:g1@x.org").MediaEncryption)
}

// BenchmarkImport is all that the node which is asked does for 100,000 users, but for replicating them.
func BenchmarkImport(b *testing.B) {
	edit := importOf(100_000)
	for b.Loop() {
		require.Len(b, withEmptyGroups(b).update(b, edit), 100_000+groupCount)
	}
}

// BenchmarkReadDuringLargeChange reports the longest wait of a reader, such as a call,
// while a node takes in 100,000 users: the median and the worst of its runs.
func BenchmarkReadDuringLargeChange(b *testing.B) {
	source := withEmptyGroups(b)
	source.update(b, importOf(100_000))
	source.update(b, provision.File("", emptyGroups(), nil, true))
	filling, adding, deleting := source.commits[0], source.commits[1], source.commits[2]
	for _, c := range []struct {
		name           string
		before, change []cluster.Change
		reset          bool
	}{
		{"add", filling, adding, false},
		{"delete", slices.Concat(filling, adding), deleting, false},
		{"snapshot", filling, slices.Concat(filling, adding), true},
	} {
		b.Run(c.name, func(b *testing.B) {
			var waits []time.Duration
			for b.Loop() {
				b.StopTimer()
				d := New(nil)
				_, err := d.Apply(c.before, false)
				require.NoError(b, err)
				runtime.GC()
				b.StartTimer()
				waits = append(waits, longestRead(d, func() { _, err = d.Apply(c.change, c.reset) }))
				require.NoError(b, err)
			}
			slices.Sort(waits)
			b.ReportMetric(waits[len(waits)/2].Seconds()*1000, "median-wait-ms")
			b.ReportMetric(slices.Max(waits).Seconds()*1000, "worst-wait-ms")
		})
	}
}

func longestRead(d *Directory, during func()) (longest time.Duration) {
	var done atomic.Bool
	var reading sync.WaitGroup
	reading.Go(func() {
		for ; !done.Load(); time.Sleep(100 * time.Microsecond) { // Paced, so that it leaves the cores to the change.
			began := time.Now()
			d.User("sip:user1@x.org")
			longest = max(longest, time.Since(began))
		}
	})
	during()
	done.Store(true)
	reading.Wait()
	return longest
}
