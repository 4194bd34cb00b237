// Package inquiry writes all that is known of an incident into one zip file, and checks such a file.
package inquiry

import (
	"archive/zip"
	"compress/flate"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"holdfast/internal/operator/audit"
	"holdfast/internal/recording"
)

const (
	maxEvents    = 200_000
	manifestName = "manifest.json"
	audioName    = "audio.wav"
	format       = 1
)

// Scope says what an inquiry is into, and who made it.
type Scope struct {
	Domain   string    `json:"domain"`
	Group    string    `json:"group,omitempty"`
	User     string    `json:"user,omitempty"`
	From     time.Time `json:"from,omitzero"`
	To       time.Time `json:"to,omitzero"`
	Created  time.Time `json:"created"`
	Operator string    `json:"operator"`
}

// Manifest is the last file of an inquiry, and lists all the others.
type Manifest struct {
	Format int `json:"holdfast_inquiry"`
	Scope
	// AudioStart is the time of the first sample of audio.wav.
	AudioStart     time.Time `json:"audio_start,omitzero"`
	RecordingCount int       `json:"recordings"`
	EventCount     int       `json:"events"`
	// MissingNodes did not answer, so recordings that only they have are not here.
	MissingNodes []string `json:"missing_nodes"`
	// Damaged has the IDs of the recordings of which some voice could not be read from any copy.
	Damaged []string `json:"damaged_recordings"`
	Files   []File   `json:"files"`
}

// File is an entry of a Manifest.
type File struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// TooLargeError says which limit an inquiry would pass.
type TooLargeError string

func (e TooLargeError) Error() string {
	return "the inquiry would have " + string(e) + ": choose a shorter time with from and to"
}

// Inquiry is ready to be written.
type Inquiry struct {
	Manifest
	Recordings []*recording.Recording
	// Seal is given the manifest's checksum, before the manifest is written.
	Seal func(checksum string) error

	events   []audit.Entry
	audioEnd time.Time
}

// New gathers an inquiry's events.
func New(scope Scope, page recording.Page, events iter.Seq2[audit.Entry, error]) (*Inquiry, error) {
	q := &Inquiry{Manifest: Manifest{Format: format, Scope: scope}, Recordings: page.Recordings}
	q.MissingNodes, q.Damaged = append([]string{}, page.Missing...), []string{}
	if page.Before != nil {
		return nil, TooLargeError(fmt.Sprintf("more than %d recordings", recording.MaxPage))
	}
	for i, r := range q.Recordings {
		start, end := q.span(r)
		if i == 0 || start.Before(q.AudioStart) {
			q.AudioStart = start
		}
		if end.After(q.audioEnd) {
			q.audioEnd = end
		}
	}
	if q.audioEnd.Sub(q.AudioStart) > recording.MaxAudio {
		return nil, TooLargeError(fmt.Sprintf("more than %.0f hours from its first recording to its last", recording.MaxAudio.Hours()))
	}
	for e, err := range events {
		if err != nil {
			return nil, err
		}
		if len(q.events) == maxEvents {
			return nil, TooLargeError(fmt.Sprintf("more than %d events", maxEvents))
		}
		q.events = append(q.events, e)
	}
	q.RecordingCount, q.EventCount = len(q.Recordings), len(q.events)
	return q, nil
}

// span returns the part of a recording that is within the inquiry's time.
func (q *Inquiry) span(r *recording.Recording) (start, end time.Time) {
	start, end = r.Start, r.End
	if start.Before(q.From) {
		start = q.From
	}
	if !q.To.IsZero() && end.After(q.To) {
		end = q.To
	}
	return start, end
}

// item is a recording, and its file in the inquiry.
type item struct {
	recording.Description
	File string
	// Offset is where it begins in audio.wav, in seconds.
	Offset float64
	// Undecoded says why its file has only its packets.
	Undecoded string
	// Unreadable is the times of which no copy could be read.
	Unreadable []recording.Gap
}

// noteUnreadable hears of most damage twice: for the recording's own file, and for audio.wav.
func (it *item) noteUnreadable(g recording.Gap) {
	if !slices.Contains(it.Unreadable, g) {
		it.Unreadable = append(it.Unreadable, g)
	}
}

// Write leaves the zip file unfinished after an error.
func (q *Inquiry) Write(ctx context.Context, to io.Writer, archive *recording.Service, player *recording.Player) error {
	w := &zipWriter{Writer: zip.NewWriter(to), modified: q.Created}
	w.RegisterCompressor(zip.Deflate, func(out io.Writer) (io.WriteCloser, error) { return flate.NewWriter(out, flate.BestSpeed) })
	items := make([]item, len(q.Recordings))
	var playable []*recording.Recording
	for i, r := range q.Recordings {
		start, end := q.span(r)
		it := &items[i]
		it.Description, it.File = r.Describe(q.Domain), "recordings/"+r.ID.String()
		it.Offset, it.Undecoded = start.Sub(q.AudioStart).Seconds(), player.WhyNot(r)
		r = r.Salvaging(it.noteUnreadable)
		if it.Undecoded == "" {
			it.File, playable = it.File+".wav", append(playable, r)
			w.add(it.File, func(out io.Writer) error { return player.WriteWAV(ctx, out, []*recording.Recording{r}, start, end) })
		} else {
			it.File += ".pcap"
			w.add(it.File, func(out io.Writer) error { return archive.WriteCapture(ctx, out, r) })
		}
	}
	if len(playable) > 0 {
		w.add(audioName, func(out io.Writer) error { return player.WriteWAV(ctx, out, playable, q.AudioStart, q.audioEnd) })
	}
	for _, it := range items {
		if len(it.Unreadable) > 0 {
			q.Damaged = append(q.Damaged, it.ID)
		}
	}
	w.add("timeline.csv", q.writeTimeline)
	w.add("recordings.csv", func(out io.Writer) error { return writeRecordings(out, items) })
	w.add("positions.geojson", func(out io.Writer) error { return q.writePositions(out, items) })
	w.add("index.html", func(out io.Writer) error { return q.writePage(out, items, len(playable) > 0) })

	q.Files = slices.Clone(w.files)
	manifest, _ := json.MarshalIndent(q.Manifest, "", "  ") // It has only text, numbers and times.
	w.add(manifestName, func(out io.Writer) error {
		if err := q.Seal(checksumOf(manifest)); err != nil {
			return err
		}
		_, err := out.Write(manifest)
		return err
	})
	if w.err != nil {
		return w.err
	}
	return w.Close()
}

func checksumOf(content []byte) string {
	digest := sha256.Sum256(content)
	return hex.EncodeToString(digest[:])
}

// zipWriter does nothing after its first error.
type zipWriter struct {
	*zip.Writer
	modified time.Time
	files    []File
	err      error
}

func (w *zipWriter) add(name string, write func(io.Writer) error) {
	if w.err != nil {
		return
	}
	out, err := w.CreateHeader(&zip.FileHeader{Name: name, Method: zip.Deflate, Modified: w.modified})
	sum := newChecksum()
	if err == nil {
		err = write(io.MultiWriter(out, sum))
	}
	w.files, w.err = append(w.files, sum.file(name)), err
}
