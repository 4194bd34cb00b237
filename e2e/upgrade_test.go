package e2e

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// A change of format extends this file in two places. It adds the last release before it to
// earlierReleases, and it adds a check of what it introduced to versionedFeatures.

// latestVersion is the cluster version that the build under test brings.
const latestVersion = 2

// earlierRelease is a build in the git history from which a running cluster can be upgraded.
type earlierRelease struct {
	commit  string
	version int
}

var earlierReleases = []earlierRelease{
	{commit: "ef98274d4d1b0a26284e7d71c602facd3a7b31c3", version: 1},
}

// versionedFeatures are checked at every stage of an upgrade, and are told the cluster's version at that stage.
// Each requires that its feature works from the version that introduced it, and writes nothing new before.
var versionedFeatures = []func(u *upgrade, version int){
	(*upgrade).checkShownVersion,
	(*upgrade).checkStoredFormats,
	(*upgrade).checkLaterKeysAreRefused,
	(*upgrade).checkLaterRoutesAreRefused,
	(*upgrade).checkLaterRequestsAreRefused,
	(*upgrade).checkUnlikeLegsJoin,
	(*upgrade).checkLateRequestIsStored,
}

// upgrade is a cluster of three nodes that began on an earlier release, with an emergency call in which one user talks.
type upgrade struct {
	*emergencyCall
	from       earlierRelease
	oldProgram string
	// idle registered at the old release and never does so again, so a call to it shows that its registration has been kept.
	idle *device
}

func startUpgrade(t *testing.T, from earlierRelease) *upgrade {
	// The build may take long with a cold cache, so it comes before the test's timeout starts.
	oldProgram, err := testbed.BuildCommit(t.Context(), from.commit, t.TempDir())
	require.NoError(t, err)
	ec := startEmergencyCall(t, roles[0], withSpare(1), withFlags("--rebalance-after", "1s"),
		func(c *testbed.Config) { c.Binary = oldProgram })
	return &upgrade{emergencyCall: ec, from: from, oldProgram: oldProgram, idle: ec.register(dispatcher, ec.Nodes[0], autoAnswer)}
}

func TestRollingUpgradeDuringAnEmergencyCall(t *testing.T) {
	for _, from := range earlierReleases {
		t.Run("from "+from.commit[:7], func(t *testing.T) {
			u := startUpgrade(t, from)
			n1, n2, n3 := u.Nodes[0], u.Nodes[1], u.Nodes[2]
			u.checkStage(from.version)
			for _, step := range []struct {
				node    *testbed.Node
				program string
			}{
				{n1, program},
				{n2, program},
				{n1, u.oldProgram}, // A roll back, with one node still to move.
				{n3, program},      // Now every node has run the new build, but never all at once.
				{n2, u.oldProgram},
				{n1, program},
			} {
				u.replace(step.node, step.program)
				u.checkStage(from.version)
			}
			assert.Contains(t, u.operate(n1, "nodes"), "once these nodes are upgraded and up: n2.")
			u.namesTheOlderNode(n2)
			u.putsWhatAnUpgradedNodeGave(n1, n2)

			u.replace(n2, program)
			u.awaitVersion(latestVersion)
			u.checkStage(latestVersion)

			u.refusesOldBuildOnItsData(n3)
			u.refusesOldBuildAsANewcomer()
			u.refusesOldBuildOnABackup()
			u.oldBuildKeepsItsLastBackup()
			u.checkStage(latestVersion)
			u.speech.requireNoLoss(u.listeners...)
			t.Logf("the longest gap in the voice was %v", u.speech.longestGap(u.listeners...))

			u.refusesOldBuildOnAnEmptyDisk(n3)
			u.checkCall()
			u.cancelEmergency()
			u.hangUpAll()
		})
	}
}

// replace restarts a node with another build, as docs/operations.md says.
func (u *upgrade) replace(n *testbed.Node, program string) {
	u.t.Helper()
	u.must(n.Terminate(u.ctx))
	n.Binary = program
	u.restart(n)
}

func (u *upgrade) upgraded() []*testbed.Node {
	return slices.DeleteFunc(slices.Clone(u.Nodes), func(n *testbed.Node) bool { return n.Binary != program })
}

func (u *upgrade) awaitVersion(version int) {
	u.t.Helper()
	for _, n := range u.Nodes {
		u.eventually(func() error {
			status, err := n.Cluster(u.ctx)
			if status.Version != version {
				return errors.Join(err, fmt.Errorf("%s shows %+v", n.Name, status))
			}
			return nil
		})
	}
}

func (u *upgrade) checkStage(version int) {
	u.t.Helper()
	// Each node gets its share of the shards back, so that every build leads some and follows others.
	u.awaitShares(u.Nodes...)
	u.checkCall()
	u.checkNewCalls()
	for _, check := range versionedFeatures {
		check(u, version)
	}
}

// checkCall requires that the emergency call is as it was, and that its voice still flows.
func (u *upgrade) checkCall() {
	u.t.Helper()
	u.speech.reaches(u.listeners...)
	u.requireUnchanged()
}

// checkNewCalls registers a radio at each node in turn, and makes a call from it.
func (u *upgrade) checkNewCalls() {
	u.t.Helper()
	for _, n := range u.Nodes {
		caller := u.register(dan, n)
		out := caller.leg(caller.CallUser(u.ctx, dispatcher, radio.FullDuplex()))
		in := u.idle.awaitInvite()
		speech := out.speak()
		speech.reaches(in)
		speech.stop()
		out.hangUp()
		_ = in.awaitEnd() // The cause is the caller's BYE.
		u.must(caller.Deregister(u.ctx))
	}
}

func (u *upgrade) checkShownVersion(version int) {
	u.t.Helper()
	for _, n := range u.upgraded() {
		status, err := n.Cluster(u.ctx)
		u.must(err)
		require.Equal(u.t, version, status.Version, n.Name)
		for _, peer := range status.Nodes {
			speaks := u.from.version
			if u.Node(peer.Name).Binary == program {
				speaks = latestVersion
			}
			require.Equal(u.t, speaks, peer.Version, "%s, as %s shows it", peer.Name, n.Name)
			assert.Regexp(u.t, fmt.Sprintf(`(?m)^%s .* %d$`, peer.Name, speaks), u.operate(n, "nodes"))
		}
		assert.Contains(u.t, u.operate(n, "status"), fmt.Sprintf("The cluster is at version %d.", version))
		metrics, err := n.Metrics(u.ctx)
		u.must(err)
		assert.EqualValues(u.t, version, metrics.Sum("holdfast_cluster_version"))
	}
}

// checkStoredFormats requires that the old build can use the data directories and backups until the version rises.
func (u *upgrade) checkStoredFormats(version int) {
	u.t.Helper()
	for _, n := range u.Nodes {
		require.Equal(u.t, version, formatOf(u.t, n.Dir()), n.Name)
	}
	for _, n := range u.upgraded() {
		restorer := program
		if version == u.from.version {
			restorer = u.oldProgram
		}
		restored := u.t.TempDir()
		u.succeeds(u.restore(restorer, n, restored))
		require.Equal(u.t, version, formatOf(u.t, restored))
	}
}

// checkLaterKeysAreRefused requires that nothing can be provisioned which a node of the old build would drop.
func (u *upgrade) checkLaterKeysAreRefused(version int) {
	u.t.Helper()
	const route, change = "PATCH /v1/groups/fire?dry_run=true", `{"phone_number": "+15550100"}`
	for _, n := range u.upgraded() {
		if version >= 2 {
			u.answer(n, 200, route, change)
		} else {
			assert.Contains(u.t, u.answer(n, 422, route, change), "needs cluster version 2")
		}
	}
}

// checkLaterRoutesAreRefused requires that no node is asked what it would misread. A user's refusals can be had at any version.
func (u *upgrade) checkLaterRoutesAreRefused(version int) {
	u.t.Helper()
	for _, n := range u.upgraded() {
		u.answer(n, 200, "GET /v1/users/ann/refusals", "")
		for _, route := range []string{"GET /v1/events?follow=false", "GET /v1/recordings"} {
			if version >= 2 {
				u.answer(n, 200, route, "")
			} else {
				assert.Contains(u.t, u.answer(n, 503, route, ""), "needs cluster version 2")
			}
		}
		if version < 2 {
			assert.Contains(u.t, u.answer(n, 409, "GET /v1/signing-keys", ""), "needs cluster version 2")
			assert.Contains(u.t, u.answer(n, 409, "POST /v1/signing-keys", ""), "needs cluster version 2")
		}
	}
}

// namesTheOlderNode requires that a command says why a node of the old build cannot do what it asks.
func (u *upgrade) namesTheOlderNode(old *testbed.Node) {
	u.t.Helper()
	lacks := "the node " + old.Name + " runs an older release than this command, and lacks "
	assert.Contains(u.t, u.complaint(old, "regroup"), lacks+"the route GET /v1/regroups:")
	assert.Contains(u.t, u.complaint(old, "call", "fire"), lacks+"the route GET /v1/sessions/")
	assert.NotContains(u.t, u.complaint(u.upgraded()[0], "disable", ""), "older release")

	withAgency := u.file("users.csv", "Staff\nID;Name;Agency\nnewcomer;New;fire\n")
	assert.Contains(u.t, u.complaint(old, "import", "users", withAgency), lacks+"the column agency:")
	u.answer(old, 404, "GET /v1/users/newcomer", "")
	withNotes := u.file("users.csv", "id,name,notes\nsip:newcomer@holdfast.test,New,any\n")
	assert.Contains(u.t, u.operate(old, "import", "users", withNotes, "--dry-run"), "1 added")
}

// putsWhatAnUpgradedNodeGave is a client behind a load balancer.
func (u *upgrade) putsWhatAnUpgradedNodeGave(upgraded, old *testbed.Node) {
	u.t.Helper()
	u.answer(upgraded, 200, "PUT /v1/groups/quiet", jsonOf(map[string][]string{"members": {dan}, "listen_only": {dan}}))
	for _, path := range []string{"/v1/users/ann", "/v1/users/" + dan, "/v1/groups/fire"} {
		entry := u.answer(upgraded, 200, "GET "+path, "")
		assert.Contains(u.t, u.answer(old, 200, "PUT "+path+"?dry_run=true", entry), `"changed":0`)
	}
	u.answer(upgraded, 200, "DELETE /v1/groups/quiet", "")
}

// checkUnlikeLegsJoin requires that no leg gets a format or keys of its own while a node that would relay it wrongly may lead.
func (u *upgrade) checkUnlikeLegsJoin(version int) {
	u.t.Helper()
	for _, unlike := range []radioOption{pcmu, encrypting(sdes.AES128CM80)} {
		device := u.register(rookie, u.Nodes[0], unlike)
		call, err := device.Join(u.ctx, fire)
		if version >= 2 {
			device.leg(call, err).hangUp()
		} else {
			u.refusal(err, 488)
		}
		u.must(device.Deregister(u.ctx))
	}
}

// checkLateRequestIsStored has a radio join the emergency call through a pre-established session, and leave it again.
// Its bridge and the call may be on different builds. From version 2 on, the call stores that a re-INVITE may still reach it.
func (u *upgrade) checkLateRequestIsStored(version int) {
	u.t.Helper()
	n := u.Nodes[0]
	device := u.register(rookie, n)
	session := device.preestablish()
	session.refer(model.Chat, fire)
	session.awaitLevel(model.Emergency)
	u.speech.reaches(session)
	session.hangUp()
	u.awaitSession(n, func(s testbed.Session) bool { return !slices.Contains(s.Participants, rookie) })
	u.must(device.Deregister(u.ctx))

	var member model.Member
	u.must(member.UnmarshalVT(u.storedRecord(n, "m"+fire+" "+rookie)))
	require.Equal(u.t, rookie, member.User)
	require.Equal(u.t, version >= 2, member.Late != nil)
}

// storedRecord finds a shard's record in a new backup, where each key is followed by the length of its value.
func (u *upgrade) storedRecord(n *testbed.Node, key string) []byte {
	u.t.Helper()
	backup := filepath.Join(u.t.TempDir(), "backup")
	u.operate(n, "backup", backup)
	unpacked, err := gzip.NewReader(strings.NewReader(readText(u.t, backup)))
	u.must(err)
	all, err := io.ReadAll(unpacked)
	u.must(err)
	_, rest, found := bytes.Cut(all, []byte(key))
	require.True(u.t, found, "the backup has no record %q", key)
	length, size := binary.Uvarint(rest)
	return rest[size:][:length]
}

// restore has a build restore a node's backup into a new data directory.
func (u *upgrade) restore(program string, from *testbed.Node, dir string) command {
	backup := filepath.Join(u.t.TempDir(), "backup")
	u.operate(from, "backup", backup)
	return u.run(dir, exec.Command(program, "restore", backup, "--into-data", dir))
}

func (u *upgrade) tooNew() string {
	return fmt.Sprintf("has format %d, and this version knows only up to %d", latestVersion, u.from.version)
}

// awaitExit requires that a node gives up by itself, and returns its log.
func (u *upgrade) awaitExit(n *testbed.Node) string {
	u.t.Helper()
	var exit *exec.ExitError
	require.ErrorAs(u.t, n.Wait(u.ctx), &exit)
	n.Kill() // So that it does not count as crashed.
	return n.Log()
}

func (u *upgrade) awaitLog(n *testbed.Node, texts ...string) {
	u.t.Helper()
	u.eventually(func() error {
		for line := range strings.Lines(n.Log()) {
			if mentions(line, texts...) == nil {
				return nil
			}
		}
		return fmt.Errorf("%s has not logged %q", n.Name, texts)
	})
}

func (u *upgrade) refusesOldBuildOnItsData(n *testbed.Node) {
	u.t.Helper()
	u.must(n.Terminate(u.ctx))
	n.Binary = u.oldProgram
	u.must(n.Restart())
	assert.Contains(u.t, u.awaitExit(n), u.tooNew())
	n.Binary = program
	u.restart(n)
}

func (u *upgrade) refusesOldBuildAsANewcomer() {
	u.t.Helper()
	via := u.Nodes[0]
	newcomer := u.add(via)
	assert.NoError(u.t, mentions(u.awaitExit(newcomer), "cannot join through", fmt.Sprint("version ", latestVersion)))
	u.Nodes = u.Others(newcomer)
	u.awaitLog(via, fmt.Sprintf("%s speaks versions up to %d, and the cluster is at version %d", newcomer.Name, u.from.version, latestVersion))
	status, err := via.Cluster(u.ctx)
	u.must(err)
	assert.Len(u.t, status.Nodes, 3)
}

func (u *upgrade) refusesOldBuildOnABackup() {
	u.t.Helper()
	assert.Contains(u.t, u.refuses(u.restore(u.oldProgram, u.Nodes[0], u.t.TempDir())), u.tooNew())
}

// The old build cannot take a backup of the new format. It must then fail, and leave the file of an earlier night alone.
func (u *upgrade) oldBuildKeepsItsLastBackup() {
	u.t.Helper()
	file := u.file("nightly.backup", "an earlier backup")
	backup := exec.Command(u.oldProgram, u.commandArgs(u.Nodes[0], "backup", file)...)
	assert.Contains(u.t, u.refuses(u.run(u.t.TempDir(), backup)), u.tooNew())
	assert.Equal(u.t, "an earlier backup", readText(u.t, file))
}

// An empty data directory has no format that could stop the old build, so the link must.
func (u *upgrade) refusesOldBuildOnAnEmptyDisk(n *testbed.Node) {
	u.t.Helper()
	u.must(n.Terminate(u.ctx))
	u.must(os.RemoveAll(n.Dir()))
	n.Binary = u.oldProgram
	u.must(n.Restart())
	cause := fmt.Sprintf("it speaks versions up to %d, and the cluster is at version %d", u.from.version, latestVersion)
	u.awaitLog(u.Others(n)[0], "cannot link to a peer", "peer="+n.Name, cause)
	assert.Error(u.t, n.Ready(u.ctx))

	n.Kill()
	n.Binary = program
	u.restart(n)
	u.awaitVersion(latestVersion)
}

// checkLaterRequestsAreRefused goes through each node, since the edge of an earlier release passes on what a later one refuses.
func (u *upgrade) checkLaterRequestsAreRefused(version int) {
	u.t.Helper()
	if version >= 2 {
		return
	}
	for _, n := range u.Nodes {
		caller := u.register(dan, n)
		assert.Error(u.t, errorOf(caller.CallAdHoc(u.ctx, radio.Listing(ann))), n.Name)
		assert.Error(u.t, caller.AskRemotely(u.ctx, radio.RemoteRequest{Procedure: model.CallBackRequest, User: dispatcher}), n.Name)
		err := errorOf(caller.CallAdHoc(u.ctx, radio.Criteria("within:5000"), radio.Emergency()))
		require.Error(u.t, err, n.Name)
		assert.NotContains(u.t, err.Error(), "raised all the same", n.Name)
		if n.Binary == program {
			u.eventually(func() error { return mentions(n.Log(), `msg="emergency refused"`, "it needs cluster version 2") })
		}
		u.must(caller.Deregister(u.ctx))
	}
}
