package e2e

import (
	"archive/zip"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/operator/api"
	"holdfast/internal/testbed"
)

// The fixture of a format that no release has yet is written by:
//
//	go test ./e2e -run TestDataDirectoryOfFormat2Opens -renew-fixture
var renewFixture = flag.Bool("renew-fixture", false, "write the data directory in testdata anew; only for a format that no release has")

// storedBackup lies in the fixture, beside the node's own files.
const storedBackup = "backup"

func TestDataDirectoryOfFormat1Opens(t *testing.T) { testFixture(t, 1) }
func TestDataDirectoryOfFormat2Opens(t *testing.T) { testFixture(t, 2) }

// formatOf returns the format of a data directory.
func formatOf(t *testing.T, dir string) int {
	t.Helper()
	var manifest struct{ Format int }
	require.NoError(t, json.Unmarshal([]byte(readText(t, dir, "node.json")), &manifest))
	return manifest.Format
}

// testFixture starts a node on a stored data directory, and then on a stored backup.
func testFixture(t *testing.T, format int) {
	fixture := fmt.Sprintf("testdata/data-format-%d.zip", format)
	tc := start(t, 1, withFlags("--audit-retention", "876000h", "--recording-retention", "876000h"), testbed.ServeHandsets)
	n := tc.Nodes[0]
	if *renewFixture {
		require.Equal(t, latestVersion, format, "this build writes only the latest format")
		tc.writeFixture(fixture)
		return
	}
	n.Kill()
	archive, err := zip.OpenReader(fixture)
	tc.must(err)
	defer archive.Close()
	tc.must(errors.Join(os.RemoveAll(n.Dir()), os.CopyFS(n.Dir(), archive)))
	backup := filepath.Join(t.TempDir(), storedBackup)
	tc.must(os.Rename(filepath.Join(n.Dir(), storedBackup), backup))
	require.Equal(t, format, formatOf(t, n.Dir()))

	works := func() {
		assert.Contains(t, tc.group(n, fire).Alerts, ann)
		talkInTurn(tc.register(cat, n, pcmu).join(harbour), tc.register(dan, n, pcmu).join(harbour))
		assert.NotContains(t, n.Log(), "level=ERROR")
		tc.awaitCount(n, latestVersion, "holdfast_cluster_version")
		assert.Equal(t, latestVersion, formatOf(t, n.Dir()))
		if format >= 2 {
			tc.checkRecordsOfFormat2()
		}
	}
	tc.restart(n)
	assert.Contains(t, tc.operate(n, "audit", "--user", ann), "alert-raised")
	if format >= 2 { // A backup has no recordings.
		assert.NotEmpty(t, tc.samplesOf(n, tc.awaitRecordings(n, "group=engine", 1, hasEnded)[0].ID))
	}
	works()
	n.Kill()
	tc.rebuildFrom(backup)
	works()
}

// writeFixture stores a backup, snapshots, a log and an audit trail. The calls stay up, so that their records are there too.
func (tc *testCluster) writeFixture(path string) {
	n, backup := tc.Nodes[0], filepath.Join(tc.t.TempDir(), storedBackup)
	callee := tc.register(bob, n, autoAnswer)
	tc.must(callee.Affiliate(tc.ctx, rescue))
	caller := tc.register(ann, n, encrypting(sdes.AES128CM80))
	caller.join(fire, radio.Emergency(), radio.Alert())
	tc.storeRecordsOfFormat2()
	tc.operate(n, "backup", backup)
	n.Kill()
	tc.rebuildFrom(backup) // Which gives it snapshots.

	caller.leg(caller.CallUser(tc.ctx, bob, radio.Emergency(), radio.Alert()))
	callee.preestablish()
	listener, talker := tc.register(fay, n, pcmu).join(engineGroup), tc.register(fred, n, pcmu).join(engineGroup)
	talker.takeFloor().reaches(listener)
	talker.hangUp()
	tc.awaitRecordings(n, "group=engine", 1, hasEnded)
	tc.operate(n, "audit") // Which brings the trail's files up to date.
	n.Kill()
	tc.must(os.Rename(backup, filepath.Join(n.Dir(), storedBackup)))
	tc.must(os.RemoveAll(filepath.Join(n.Dir(), "log", "spare")))

	file, err := os.Create(path)
	tc.must(err)
	archive := zip.NewWriter(file)
	tc.must(errors.Join(archive.AddFS(os.DirFS(n.Dir())), archive.Close(), file.Close()))
}

var fay, fred, engineGroup = testbed.ID("fay"), testbed.ID("fred"), testbed.ID("engine")

// storeRecordsOfFormat2 writes one of each kind that no call leaves behind.
func (tc *testCluster) storeRecordsOfFormat2() {
	n := tc.Nodes[0]
	tc.awaitVersion2()
	for _, user := range []string{fay, fred} {
		entry := map[string]string{"password": testbed.Password(user), "role": testbed.Member, "agency": "fire"}
		tc.answer(n, 200, "PUT /v1/users/"+user, jsonOf(entry))
	}
	for _, q := range [][2]string{
		{"PUT /v1/groups/engine", `{"members": ["fay", "fred"], "agency": "fire", "codec": "PCMU", "record": true}`},
		{"POST /v1/apply", "mutual_aid: [{from: fire, to: rail, allow: see}]"},
		{"POST /v1/tokens", `{"name": "desk", "role": "dispatcher", "agency": "fire", "listen": true, "expires_in": "never"}`},
		{"PUT /v1/holds/inquest", `{"group": "engine", "from": "1h"}`},
		{"POST /v1/regroups", `{"id": "team", "users": ["fay", "fred"]}`},
		{"POST /v1/messages", `{"from": "ann", "to": "dispatcher", "text": "Kept for you"}`},
	} {
		tc.answer(n, 200, q[0], q[1])
	}
	var alert api.AdHocGroup
	tc.must(json.Unmarshal([]byte(tc.answer(n, 200, "POST /v1/adhoc/alerts", `{"from": "fay", "users": ["fred"], "text": "Gas"}`)), &alert))
	tc.answer(n, 200, "POST /v1/groups/"+alert.ID+"/acknowledgement?user=dispatcher", "")
	tc.webClient(0).accessToken(n, fay, allScopes...)
}

// checkRecordsOfFormat2 leaves out the text and the login, which expire.
func (tc *testCluster) checkRecordsOfFormat2() {
	n := tc.Nodes[0]
	for path, wanted := range map[string][]string{
		"export":       {"agency: fire", "mutual_aid:"},
		"tokens":       {`"name":"desk","role":"dispatcher","agency":"fire"`, `"listen":true`},
		"holds":        {`"inquest"`},
		"regroups":     {`"users":["` + fay},
		"adhoc":        {`"text":"Gas"`},
		"emergencies":  {`"acknowledged":{"operator":"root","user":"` + dispatcher},
		"signing-keys": {`"id"`},
	} {
		assert.NoError(tc.t, mentions(tc.answer(n, 200, "GET /v1/"+path, ""), wanted...))
	}
}
