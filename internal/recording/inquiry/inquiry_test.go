package inquiry

import (
	"archive/zip"
	"bytes"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/recording"
)

const hostile = `=<script>alert("x")</script>`

func written(t testing.TB) (file []byte, sealed string) {
	events := func(yield func(audit.Entry, error) bool) {
		yield(audit.Entry{Kind: "refused", User: hostile, Detail: hostile, Position: &audit.Position{Latitude: -1, Longitude: 2}}, nil)
	}
	q, err := New(Scope{Group: hostile, Created: time.Now()}, recording.Page{}, events)
	require.NoError(t, err)
	q.Seal = func(checksum string) error { sealed = checksum; return nil }
	var out bytes.Buffer
	require.NoError(t, q.Write(t.Context(), &out, nil, nil))
	return out.Bytes(), sealed
}

type entry struct{ name, content string }

func unzip(t *testing.T, file []byte) (entries []entry) {
	archive, err := zip.NewReader(bytes.NewReader(file), int64(len(file)))
	require.NoError(t, err)
	for _, f := range archive.File {
		in, err := f.Open()
		require.NoError(t, err)
		content, err := io.ReadAll(in)
		require.NoError(t, err)
		entries = append(entries, entry{f.Name, string(content)})
	}
	return entries
}

func verifyZipped(t *testing.T, entries ...entry) (string, error) {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, e := range entries {
		file, err := w.Create(e.name)
		require.NoError(t, err)
		_, err = io.WriteString(file, e.content)
		require.NoError(t, err)
	}
	require.NoError(t, w.Close())
	_, checksum, err := Verify(bytes.NewReader(out.Bytes()), int64(out.Len()))
	return checksum, err
}

func TestVerifyNamesEachKindOfTampering(t *testing.T) {
	file, sealed := written(t)
	entries := unzip(t, file)
	checksum, err := verifyZipped(t, entries...)
	require.NoError(t, err)
	require.Equal(t, sealed, checksum)

	first, rest := entries[0], entries[1:]
	for cause, tampered := range map[string][]entry{
		`"timeline.csv" is missing`:       rest,
		`"timeline.csv" has been changed`: append([]entry{{first.name, first.content + " "}}, rest...),
		`"timeline.csv" is there twice`:   append([]entry{first}, entries...),
		`"more.wav" has been added`:       append([]entry{{"more.wav", ""}}, entries...),
		"it has no manifest.json":         entries[:len(entries)-1],
	} {
		_, err := verifyZipped(t, tampered...)
		require.ErrorContains(t, err, cause)
	}
}

func TestUsersTextStaysText(t *testing.T) {
	file, _ := written(t)
	files := map[string]string{}
	for _, e := range unzip(t, file) {
		files[e.name] = e.content
	}
	require.NotContains(t, files["index.html"], "<script")
	require.Contains(t, files["index.html"], "&lt;script&gt;")
	require.Contains(t, files["timeline.csv"], `"'=<script>`)
	require.Contains(t, files["timeline.csv"], ",-1.00000,2.00000")
	require.Contains(t, files["positions.geojson"], `"coordinates":[2,-1]`)
}

func TestThePageShowsATalkBurstThatHasNoRecording(t *testing.T) {
	start := time.UnixMilli(1_900_000_000_000).UTC()
	q := &Inquiry{}
	q.Created = start.Add(time.Hour)
	for i, kind := range []string{"talk-began", "talk-ended", "talk-began", "talk-ended"} {
		at := start.Add(time.Duration(i) * 200 * time.Millisecond)
		q.events = append(q.events, audit.Entry{At: at, Kind: kind, User: "ann", Session: model.SessionIdentity(7, "")})
	}
	// Shard time is behind, so the ID of the second burst has the time of the first.
	second := &model.Burst{Id: &model.RecordingID{Since: start.UnixMilli()}, Session: 7, Talker: "ann"}
	q.Recordings = []*recording.Recording{{Burst: second, Start: q.events[2].At.Add(-10 * time.Millisecond), End: q.events[3].At}}
	var page bytes.Buffer
	require.NoError(t, q.writePage(&page, []item{{Description: q.Recordings[0].Describe("")}}, true))
	require.Regexp(t, `40\.000</td><td>talk-began</td><td>ann</td>\s*<td>.*No voice is kept`, page.String())
	require.Equal(t, 2, bytes.Count(page.Bytes(), []byte("<td>talk-")), "the recording stands for the second burst")
}

func TestAnInquiryOfTooLongATimeIsRefused(t *testing.T) {
	at := func(start time.Time) *recording.Recording {
		return &recording.Recording{Burst: &model.Burst{}, Start: start, End: start.Add(time.Second)}
	}
	page := recording.Page{Recordings: []*recording.Recording{at(time.Now()), at(time.Now().Add(recording.MaxAudio))}}
	_, err := New(Scope{}, page, nil)
	require.ErrorContains(t, err, "more than 12 hours")
}

func FuzzVerify(f *testing.F) {
	file, sealed := written(f)
	f.Add(file)
	f.Fuzz(func(t *testing.T, file []byte) {
		if m, checksum, err := Verify(bytes.NewReader(file), int64(len(file))); err == nil && checksum == sealed {
			require.Len(t, m.Files, 4)
		}
	})
}
