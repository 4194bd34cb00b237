package e2e

import (
	"archive/zip"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/recording"
	"holdfast/internal/recording/inquiry"
	"holdfast/internal/testbed"
)

var recordingAll = withSettings(map[string]any{"record": "all"})

func hasEnded(r recording.Description) bool { return !r.Live }

// lasts holds once a recording has so many packets.
func lasts(packets int) func(recording.Description) bool {
	return func(r recording.Description) bool { return r.Packets >= packets }
}

// awaitRecordings waits until a search finds just so many, and all of them are as wanted.
func (tc *testCluster) awaitRecordings(
	via *testbed.Node, query string, count int, want func(recording.Description) bool,
) []recording.Description {
	tc.t.Helper()
	var list api.RecordingList
	tc.eventually(func() error {
		list = api.RecordingList{}
		tc.must(json.Unmarshal([]byte(tc.answer(via, 200, "GET /v1/recordings?"+query, "")), &list))
		if len(list.Recordings) != count || slices.ContainsFunc(list.Recordings, func(r recording.Description) bool { return !want(r) }) {
			return fmt.Errorf("the recordings are %+v", list)
		}
		return nil
	})
	return list.Recordings
}

func (tc *testCluster) samplesOf(via *testbed.Node, id string) []int16 {
	tc.t.Helper()
	samples, err := audio.ReadWAV([]byte(tc.answer(via, 200, "GET /v1/recordings/"+id+"/audio", "")), audio.SampleRate)
	tc.must(err)
	return samples
}

// isIn requires that some half second of the samples is the tone. It passes over the pauses that a client on a busy machine leaves.
func (t tone) isIn(all []int16) (err error) {
	var samples []int16
	for frame := range slices.Chunk(all, audio.FrameSamples) {
		if slices.Max(frame) != 0 {
			samples = append(samples, frame...)
		}
	}
	for end := len(samples); ; end -= audio.FrameSamples {
		if err = t.ends(samples[:max(0, end)]); err == nil || end <= audio.SampleRate/2 {
			return err
		}
	}
}

// say sends a second of a tone.
func (l leg) say(t tone) { l.sayFrames(t, 50) }

func (l leg) sayFrames(t tone, count int) {
	payloads, err := t.encode(l.tc.sound(l.Format().Codec), l.Format(), count)
	l.tc.must(err)
	l.tc.must(l.Talk(l.tc.ctx, func() (next []byte) {
		if len(payloads) > 0 {
			next, payloads = payloads[0], payloads[1:]
		}
		return next
	}))
}

func TestABurstIsRecordedThroughTheLossOfItsNodeAndThenOfItsOtherCopy(t *testing.T) {
	tc := start(t, 3, recordingAll, withFlags("--rebalance-after", "1s"),
		func(c *testbed.Config) { c.System.Aliases = []testbed.Alias{{ID: desk, Users: []string{ann}}} })
	probe := tc.register(cat, tc.Nodes[0], pcmu).join(harbour)
	victim := tc.leader()
	witness := tc.Others(victim)[0]
	probe.hangUp()
	a := tc.register(ann, witness, pcmu)
	tc.must(a.Activate(tc.ctx, desk))
	tc.must(a.ReportLocation(tc.ctx, &model.Position{Latitude: 51.5, Longitude: 8}))
	tc.eventually(func() error { return mentions(tc.answer(victim, 200, "GET /v1/users/ann", ""), desk, `"latitude":51`) })
	talker := a.join(harbour)
	tc.register(bob, witness, pcmu).join(harbour)
	talker.request(floormsg.Granted)
	speech := talker.sendTone(lowTone)
	before := tc.awaitRecordings(witness, "", 1, func(r recording.Description) bool { return r.Packets >= 50 && r.Copies == 2 })[0]
	assert.False(t, before.Emergency)
	talker.modify(radio.Emergency())

	// A fast machine can take over between two frames, and then no voice is lost. So some frames go to the node once it can read none.
	victim.Stop()
	speech.stop()
	talker.sayFrames(lowTone, 4)
	victim.Kill()
	tc.must(os.RemoveAll(victim.Dir()))
	talker.awaitLeaving(victim)
	speech = talker.sendTone(highTone)
	sofar := tc.awaitRecordings(witness, "", 1, lasts(before.Packets))[0]
	tc.awaitRecordings(witness, "", 1, lasts(sofar.Packets+75))
	speech.stopAndRelease()
	burst := tc.awaitRecordings(witness, "group=harbour&user=ann&emergency=true&from=1h", 1, hasEnded)[0]
	assert.Equal(t, before.ID, burst.ID)
	assert.Equal(t, []string{desk}, burst.Aliases)
	assert.InDelta(t, 51.5, burst.Position.Latitude, 1e-4)
	require.Len(t, burst.Gaps, 1)
	t.Logf("the gap is %v", burst.Gaps[0].To.Sub(burst.Gaps[0].From))
	samples := tc.samplesOf(witness, burst.ID)
	assert.Len(t, samples, int(burst.Duration)*audio.SampleRate/1000)
	assert.NoError(t, lowTone.isIn(samples))
	assert.NoError(t, highTone.isIn(samples))

	tc.awaitRecordings(witness, "", 1, func(r recording.Description) bool { return r.Copies == 2 })
	tc.restart(victim)
	tc.awaitShares(tc.Nodes...)
	witness.Kill()
	tc.must(os.RemoveAll(witness.Dir()))
	tc.eventually(func() error { return victim.Ready(tc.ctx) })
	assert.Equal(t, samples, tc.samplesOf(victim, burst.ID))
	assert.Regexp(t, burst.ID+` .* EMERGENCY, as `+desk+`.*GAP of(?s:.*)did not answer.*`+witness.Name, tc.operate(victim, "recordings"))
}

func TestAnIsolatedNodeRecordsAndReplays(t *testing.T) {
	tc := start(t, 3, recordingAll)
	survivor := tc.Nodes[0]
	tc.loseQuorum(survivor)
	talker := tc.register(ann, survivor, pcmu).join(harbour, radio.Emergency())
	tc.register(bob, survivor, pcmu).join(harbour)
	talker.request(floormsg.Granted)
	talker.say(lowTone)
	tc.must(talker.ReleaseFloor(tc.ctx))
	burst := tc.awaitRecordings(survivor, "emergency=true", 1, hasEnded)[0]
	assert.NoError(t, lowTone.isIn(tc.samplesOf(survivor, burst.ID)))
	assert.Contains(t, tc.answer(survivor, 503, "GET /v1/inquiry?group=harbour", ""), "an inquiry needs a quorum")

	tc.restart(tc.Others(survivor)...)
	tc.awaitMerged()
	tc.awaitRecordings(tc.Nodes[1], "", 1, func(r recording.Description) bool { return r.Copies == 2 })
	assert.Equal(t, []string{"listened root"}, tc.auditLines(tc.Nodes[1], "kind=listened"))
}

func TestTheSettingsChooseWhatIsRecorded(t *testing.T) {
	never, always := testbed.ID("never"), testbed.ID("always")
	tc := start(t, 1, withSettings(map[string]any{"record": "emergencies"}),
		withGroup(testbed.Group{ID: never, Record: new(false)}), withGroup(testbed.Group{ID: always, Record: new(true)}))
	n := tc.Nodes[0]
	a, b := tc.register(ann, n), tc.register(bob, n, autoAnswer)
	for _, group := range []string{fire, never} {
		legs := []leg{a.join(group), b.join(group)}
		talkInTurn(legs...)
		legs[1].modify(radio.Emergency())
		talkInTurn(legs[1], legs[0])
		legs[0].hangUp()
		legs[1].hangUp()
	}
	talkInTurn(a.join(always), b.join(always))
	var found []string
	for _, r := range tc.awaitRecordings(n, "", 4, hasEnded) {
		found = append(found, fmt.Sprint(nameOf(r.Group), " ", nameOf(r.Talker), " ", r.Emergency))
	}
	assert.Equal(t, []string{"fire bob true", "fire ann true", "always ann false", "always bob false"}, found)
}

func TestADuplexCallHasATrackForEachPartyInItsOwnCodec(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	a, b := tc.register(ann, n, speaking("AMR-WB")), tc.register(bob, n, autoAnswer, pcmu)
	caller, callee := a.leg(a.CallUser(tc.ctx, bob, radio.FullDuplex())), b.awaitInvite()
	caller.sing(lowTone)
	callee.sing(highTone)
	callee.hearsAnew(lowTone)
	tc.awaitRecordings(n, "", 0, nil)
	tc.operate(n, "apply", tc.file("on.yaml", "settings: {record: all}"))

	for _, r := range tc.awaitRecordings(n, "user=bob", 2, lasts(75)) {
		assert.True(t, r.Duplex)
		want := map[string]tone{ann + bob + "AMR-WB": lowTone, bob + ann + "PCMU": highTone}[r.Talker+r.Peer+r.Codec]
		assert.NoError(t, want.isIn(tc.samplesOf(n, r.ID)), "%+v", r)
	}
}

func TestListeningNeedsItsOwnRightAndIsAudited(t *testing.T) {
	tc := start(t, 1, recordingAll)
	n := tc.Nodes[0]
	a, b := tc.register(ann, n, pcmu).join(harbour), tc.register(bob, n, pcmu).join(harbour)
	talkInTurn(a, b)
	id := tc.awaitRecordings(n, "user=ann", 1, hasEnded)[0].ID
	admin := strings.TrimSpace(tc.operate(n, "token", "create", "admin", "--admin"))
	listener := strings.TrimSpace(tc.operate(n, "token", "create", "supervisor", "--listen"))
	status := func(token, route, body string) int {
		status, _, _ := tc.fetch(tc.request(n, token, route, body))
		return status
	}
	one := "GET /v1/recordings/" + id
	for _, route := range []string{one + "/audio", one + "/packets", "GET /v1/inquiry?user=ann"} {
		assert.Equal(t, 403, status(admin, route, ""), route)
		assert.Equal(t, 200, status(listener, route, ""), route)
	}
	tc.eventually(func() error { return mentions(n.Log(), "may not listen to recordings", "token=admin path=/v1/inquiry") })
	assert.Contains(t, tc.answer(n, 400, "POST /v1/tokens", `{"name": "_mine"}`), "the first is a letter or a digit")
	assert.Contains(t, tc.answer(n, 400, "PUT /v1/holds/_mine", `{"from": "1h"}`), "the first is a letter or a digit")
	assert.Equal(t, 403, status(admin, "POST /v1/tokens", `{"name": "mine", "listen": true}`))
	assert.Equal(t, []string{"listened supervisor", "listened supervisor", "listened supervisor", "exported supervisor"},
		tc.auditLines(n, "kind=listened,exported&user=ann"))

	for route, cause := range map[string]string{
		"/v1/recordings?limit=0": "from 1 to 10000", "/v1/recordings?before=x": "20 hex digits",
		"/v1/recordings?from=1h&to=2h": "later than from", "/v1/inquiry?group=&user=": "needs a group or a user",
	} {
		assert.Contains(t, tc.answer(n, 400, "GET "+route, ""), cause)
	}
	tc.answer(n, 404, "GET /v1/recordings/"+strings.Repeat("0", 20)+"/audio", "")
}

func TestVoiceThatIsEncryptedFromEndToEndIsKeptAsItIs(t *testing.T) {
	tc := start(t, 1, recordingAll)
	n := tc.Nodes[0]
	withMIKEY := func(c *radio.Config) {
		c.EditSDP = func(m *model.Media) { m.Audio.Profile, m.Audio.Keying = "RTP/SAVP", []string{"key-mgmt:mikey AAAA"} }
	}
	a, b := tc.register(ann, n, withMIKEY).join(fire), tc.register(bob, n, withMIKEY).join(fire)
	talkInTurn(a, b)
	burst := tc.awaitRecordings(n, "user=ann", 1, hasEnded)[0]
	assert.True(t, burst.EndToEnd)
	assert.Contains(t, tc.answer(n, 409, "GET /v1/recordings/"+burst.ID+"/audio", ""), "encrypted from end to end")
	capture := filepath.Join(t.TempDir(), "ann.pcap")
	tc.operate(n, "recordings", "save", burst.ID, capture, "--packets")
	assert.Contains(t, readText(t, capture), string(b.heard(ann)[0].Payload))
	decoded := shell{t: t}.run("tshark", "-r", capture, "-d", "udp.port==5004,rtp", "-T", "fields", "-e", "rtp.ssrc")
	assert.Equal(t, burst.Packets, strings.Count(decoded, fmt.Sprintf("0x%08x", a.SSRC())))
}

func TestAFullDiskHarmsNoCallAndAHoldOutlastsRetention(t *testing.T) {
	tc := start(t, 1, recordingAll, withFlags("--recording-min-free-mb", "1000000000"))
	n := tc.Nodes[0]
	a, b := tc.register(ann, n).join(fire), tc.register(bob, n).join(fire)
	assert.Contains(t, tc.operate(n, "status"), "\nWARNING: n1: it cannot write recordings: the disk has ", "before any voice is lost")
	ofAgency := tc.succeeds(tc.launch("", "status", "--json", "--server", n.HTTP.String(), "--token", tc.tokenOf("fire", "admin")))
	assert.Contains(t, ofAgency, `"warnings": null`)
	talkInTurn(a, b)
	tc.awaitCount(n, 1, "holdfast_recording_write_failures_total", `copy="local"`)
	tc.awaitCount(n, 1, "holdfast_recording_dropped_bytes_total")
	tc.eventually(func() error { return mentions(n.Log(), "--recording-min-free-mb keeps") })
	a.hangUp()
	b.hangUp()

	until := time.Now().Add(time.Hour).Format(time.RFC3339)
	tc.operate(n, "recordings", "hold", "case-1", "--user", "ann", "--from", "1h", "--to", until, "--reason", "a complaint")
	tc.answer(n, 409, "PUT /v1/holds/case-1", `{"from": "1m"}`)
	tc.must(n.Terminate(tc.ctx))
	n.Flags = []string{"--recording-min-free-mb", "0", "--recording-retention", "1s"}
	tc.restart(n)
	talkInTurn(a.join(fire), b.join(fire))
	assert.NotContains(t, tc.operate(n, "status"), "WARNING")
	tc.awaitRecordings(n, "", 1, func(r recording.Description) bool { return r.Talker == ann && time.Since(r.Start) > 2*time.Second })
	assert.Regexp(t, `case-1 +any +`+ann+`.*root +a complaint`, tc.operate(n, "recordings", "holds"))

	tc.operate(n, "recordings", "release", "case-1")
	tc.eventually(func() error {
		if files, _ := os.ReadDir(filepath.Join(n.Dir(), "recordings")); len(files) > 0 {
			return fmt.Errorf("%v are left", files)
		}
		return mentions(n.Log(), "deleted a segment of the recordings", "limit=--recording-retention")
	})
}

// recordIncident returns an inquiry into two talk bursts in two codecs, of which the second is an emergency.
func recordIncident(tc *testCluster) (file string, bursts []recording.Description) {
	n := tc.Nodes[0]
	a, b := tc.register(ann, n, speaking("AMR-WB")).join(fire), tc.register(bob, n, pcmu).join(fire)
	a.request(floormsg.Granted)
	a.say(lowTone)
	tc.must(a.ReleaseFloor(tc.ctx))
	tc.awaitRecordings(n, "", 1, hasEnded)
	b.modify(radio.Emergency(), radio.At(&model.Position{Latitude: 51.5, Longitude: -0.5}))
	b.request(floormsg.Granted)
	b.say(highTone)
	tc.must(b.ReleaseFloor(tc.ctx))
	bursts = tc.awaitRecordings(n, "", 2, hasEnded)
	file = filepath.Join(tc.t.TempDir(), "case.zip")
	tc.operate(n, "inquiry", file, "--group", "fire", "--from", "1h")
	return file, bursts
}

func TestAnInquiryKeepsTrueTimeAndCanBeVerified(t *testing.T) {
	tc := start(t, 1, recordingAll)
	file, bursts := recordIncident(tc)
	assert.Regexp(t, `All 7 files match(?s:.*)root exported it`, tc.operate(tc.Nodes[0], "inquiry", "verify", file, "--audit"))
	archive, err := zip.OpenReader(file)
	tc.must(err)
	defer archive.Close()
	read := func(name string) []byte {
		content, err := fs.ReadFile(archive, name)
		tc.must(err)
		return content
	}
	var manifest inquiry.Manifest
	tc.must(json.Unmarshal(read("manifest.json"), &manifest))
	samples, err := audio.ReadWAV(read("audio.wav"), audio.SampleRate)
	tc.must(err)
	var ends [2]int
	for i, want := range []tone{lowTone, highTone} {
		start := int(bursts[i].Start.Sub(manifest.AudioStart).Milliseconds()) * audio.SampleRate / 1000
		ends[i] = start + int(bursts[i].Duration)*audio.SampleRate/1000
		assert.NoError(t, want.isIn(samples[start:ends[i]]))
		if i > 0 {
			assert.Equal(t, make([]int16, start-ends[0]), samples[ends[0]:start], "the pause is there, and silent")
		}
	}
	assert.Len(t, samples, ends[1])
	rows, err := csv.NewReader(strings.NewReader(string(read("timeline.csv")))).ReadAll()
	tc.must(err)
	assert.True(t, slices.ContainsFunc(rows, func(row []string) bool { return row[2] == "emergency-raised" && row[3] == bob }))
	assert.Regexp(t, `"coordinates":\[-0\.\d+,51\.\d+\]`, string(read("positions.geojson")))

	dir := t.TempDir()
	tc.must(os.CopyFS(dir, archive))
	page := tc.openPage("file://" + filepath.Join(dir, "index.html"))
	page.awaitText("table", "emergency-raised")
	page.evaluate(`document.querySelectorAll("button")[1].focus()`)
	page.press("\r")
	tc.eventually(func() error { return mentions(page.evaluate(`document.querySelector("audio").played.length`), "1") })
	playedFrom := page.evaluate(`Math.round(1000 * document.querySelector("audio").played.start(0))`)
	assert.Equal(t, fmt.Sprint(bursts[1].Start.Sub(manifest.AudioStart).Milliseconds()), playedFrom)

	content := []byte(readText(t, file))
	content[100]++
	tc.must(os.WriteFile(file, content, 0o600))
	assert.Contains(t, tc.refuses(tc.launch("", "inquiry", "verify", file)), bursts[0].ID+`.wav"`)
}

func (tc *testCluster) unzip(file, name string) string {
	tc.t.Helper()
	archive, err := zip.OpenReader(file)
	tc.must(err)
	defer archive.Close()
	content, err := fs.ReadFile(archive, name)
	tc.must(err)
	return string(content)
}

func TestADamagedRecordingIsMarkedAndDoesNotStopAnInquiry(t *testing.T) {
	tc := start(t, 1, recordingAll)
	n := tc.Nodes[0]
	a, b := tc.register(ann, n, pcmu).join(fire), tc.register(bob, n, pcmu).join(fire)
	for i, talker := range []leg{a, b} {
		talker.request(floormsg.Granted)
		talker.say(lowTone)
		tc.must(talker.ReleaseFloor(tc.ctx))
		tc.awaitRecordings(n, "", i+1, hasEnded)
	}
	bursts := tc.awaitRecordings(n, "", 2, hasEnded)
	segments, err := filepath.Glob(filepath.Join(n.Dir(), "recordings", "*.voice"))
	tc.must(err)
	segment, err := os.OpenFile(segments[0], os.O_WRONLY, 0)
	tc.must(err)
	_, err = segment.WriteAt(make([]byte, 100), 6000) // The first burst takes more than 8,000 bytes.
	tc.must(err)
	tc.must(segment.Close())

	file := filepath.Join(t.TempDir(), "case.zip")
	output := tc.succeeds(tc.launch("", tc.commandArgs(n, "inquiry", file, "--group", "fire")...))
	assert.Contains(t, output, bursts[0].ID+" is DAMAGED")
	assert.NotContains(t, output, bursts[1].ID)
	assert.Regexp(t, bursts[0].ID+`.*DAMAGED`, tc.unzip(file, "recordings.csv"))
	assert.Equal(t, 1, strings.Count(tc.unzip(file, "index.html"), "DAMAGED"))
	assert.NotContains(t, tc.unzip(file, "index.html"), "No voice is kept")
	assert.Equal(t, tc.answer(n, 200, "GET /v1/recordings/"+bursts[1].ID+"/audio", ""), tc.unzip(file, "recordings/"+bursts[1].ID+".wav"))
	tc.awaitCount(n, 1, "holdfast_recording_damaged_reads_total")

	assert.NoError(t, mentions(tc.succeeds(tc.launch("", "inquiry", "verify", file)), "is DAMAGED", "only --audit shows"))
	assert.Contains(t, tc.refuses(tc.launch("", "inquiry", "verify", filepath.Dir(file))), "give the inquiry's zip file")
}

func TestAHoldAndAnInquirySayWhatTheyCover(t *testing.T) {
	tc := start(t, 1, recordingAll)
	n := tc.Nodes[0]
	talkInTurn(tc.register(ann, n, pcmu).join(fire), tc.register(bob, n, pcmu).join(fire))
	tc.awaitRecordings(n, "", 2, hasEnded)
	says := func(args ...string) string { return tc.succeeds(tc.launch(t.TempDir(), tc.commandArgs(n, args...)...)) }

	assert.Regexp(t, `It holds 2 recordings and \d+ events.\n$`, says("inquiry", "--group", "fire"))
	assert.Contains(t, says("inquiry", "--group", "fier"), "It holds 0 recordings and 0 events.\nWarning")
	assert.Regexp(t, `It covers 2 recordings now.\n$`, says("recordings", "hold", "c1", "--group", "fire", "--from", "1h"))
	assert.NoError(t, mentions(says("recordings", "hold", "c2", "--group", "fier", "--user", "anne", "--from", "1h"),
		"It covers 0 recordings", testbed.ID("fier")+" is not provisioned", testbed.ID("anne")+" is not provisioned"))
	assert.Contains(t, tc.answer(n, 200, "PUT /v1/holds/c3", `{"user": "ann", "from": "1h"}`), `"recordings":1,"not_provisioned":[]`)
}

func TestSavedEvidenceIsReplacedOnlyByForce(t *testing.T) {
	tc := start(t, 1, recordingAll)
	n := tc.Nodes[0]
	talkInTurn(tc.register(ann, n, pcmu).join(fire), tc.register(bob, n, pcmu).join(fire))
	id := tc.awaitRecordings(n, "user=ann", 1, hasEnded)[0].ID
	for _, args := range [][]string{{"inquiry", "--group", "fire"}, {"recordings", "save", id}} {
		file := tc.file(args[0], "evidence")
		assert.Contains(t, tc.refuses(tc.launch("", tc.commandArgs(n, append(args, file)...)...)), file+" exists already")
		assert.Equal(t, "evidence", readText(t, file))
		tc.operate(n, append(args, file, "--force")...)
		assert.NotEqual(t, "evidence", readText(t, file))
	}
	assert.Len(t, tc.auditLines(n, "kind=listened"), 2)
}

func TestAUsersListenOnlyGroupsAreMarked(t *testing.T) {
	quiet := testbed.ID("quiet")
	tc := start(t, 1, withGroup(testbed.Group{ID: quiet, ListenOnly: []string{ann}}))
	output := tc.operate(tc.Nodes[0], "user", "ann")
	assert.Contains(t, output, quiet+", LISTEN-ONLY")
	assert.Equal(t, 1, strings.Count(output, "LISTEN-ONLY"))
}

func TestACopyThatAReadFindsDamagedIsMendedFromTheOther(t *testing.T) {
	tc := start(t, 2, recordingAll)
	talker := tc.register(ann, tc.Nodes[0], pcmu).join(fire)
	tc.register(bob, tc.Nodes[0], pcmu).join(fire)
	talker.request(floormsg.Granted)
	talker.say(lowTone)
	tc.must(talker.ReleaseFloor(tc.ctx))
	burst := tc.awaitRecordings(tc.Nodes[0], "", 1, func(r recording.Description) bool { return hasEnded(r) && r.Copies == 2 })[0]
	samples := tc.samplesOf(tc.Nodes[0], burst.ID)
	damaged, other := tc.Nodes[0], tc.Nodes[1]
	segments, err := filepath.Glob(filepath.Join(damaged.Dir(), "recordings", "*.voice"))
	tc.must(err)
	segment, err := os.OpenFile(segments[0], os.O_WRONLY, 0)
	tc.must(err)
	_, err = segment.WriteAt(make([]byte, 100), 6000) // The burst takes more than 8,000 bytes.
	tc.must(err)
	tc.must(segment.Close())

	assert.Equal(t, samples, tc.samplesOf(damaged, burst.ID))
	tc.awaitCount(damaged, 1, "holdfast_recording_mends_total")
	tc.must(os.RemoveAll(filepath.Join(other.Dir(), "recordings")))
	assert.Equal(t, samples, tc.samplesOf(damaged, burst.ID))
}
