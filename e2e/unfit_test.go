package e2e

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/cluster"
	"holdfast/internal/auth/secret"
	"holdfast/internal/testbed"
)

// idleHandler is a cluster.Handler that serves nothing.
type idleHandler struct{}

func (idleHandler) Lead(term *cluster.Term)                 { <-term.Done() }
func (idleHandler) DirectoryChanged([]cluster.Change, bool) {}
func (idleHandler) Changed()                                {}
func (idleHandler) Receive(string, []byte)                  {}
func (idleHandler) Answer(context.Context, string, []byte) ([]byte, error) {
	return nil, errors.ErrUnsupported
}

// storeRaw commits a record that no route would accept. It takes the place of a stopped node to do so.
func (tc *testCluster) storeRaw(stopped *testbed.Node, record cluster.Change) {
	tc.t.Helper()
	args := stopped.Args()
	key, err := secret.Load(args[slices.Index(args, "--secret-file")+1])
	tc.must(err)
	member, err := cluster.Open(cluster.Config{Name: stopped.Name, Listen: stopped.Link.String(), Dir: stopped.Dir(), Secret: key})
	tc.must(err)
	defer func() { tc.must(member.Close()) }()
	tc.must(member.Start(idleHandler{}))
	// A node that is leaving is given no shard.
	tc.must(member.Leave(tc.ctx))
	tc.eventually(func() error { return member.UpdateDirectory(tc.ctx, nil, []cluster.Change{record}) })
}

// The first release does not know what an unfit node is, and must take its shards all the same.
func TestNodeThatCannotReadTheDirectoryStepsAsideForTheFirstRelease(t *testing.T) {
	u := startUpgrade(t, earlierReleases[0])
	unfit := u.leader()
	u.replace(unfit, program)
	u.awaitShares(u.Nodes...)
	fit, stopped := u.Others(unfit)[0], u.Others(unfit)[1]
	u.must(stopped.Terminate(u.ctx))
	u.storeRaw(stopped, cluster.Change{Key: "a" + dan, Value: []byte{0x0a, 0x7f}}) // An affiliation that is cut short.
	u.must(stopped.Restart())

	u.eventually(func() error {
		status, err := fit.Cluster(u.ctx)
		if slices.ContainsFunc(status.Shards, func(s testbed.Shard) bool { return s.Leader == unfit.Name || s.Leader == "" }) {
			return fmt.Errorf("the cluster is %+v", status)
		}
		return errors.Join(err, stopped.Ready(u.ctx))
	})
	assert.ErrorContains(t, unfit.Ready(u.ctx), "the directory has records that cannot be read (affiliation: 1)")
	u.checkCall()

	u.must(u.register(dan, unfit).Affiliate(u.ctx, rescue))
	u.awaitShares(u.Nodes...)
	u.checkCall()
	u.speech.requireNoLoss(u.listeners...)
}
