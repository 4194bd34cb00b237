package recording

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/g711"
	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
)

var pcmu = payload.Format{Codec: payload.PCMU, ClockRate: 8000}

// rig is some nodes with real files and no goroutines: the test says when each writes, repairs and expires.
type rig struct {
	t     require.TestingT
	dir   string
	names []string

	mu      sync.Mutex
	nodes   map[string]*Service
	down    map[string]bool
	runs    map[string]uint64
	holds   []*model.Hold
	syncErr error
}

func newRig(t require.TestingT, dir string, names ...string) *rig {
	r := &rig{t: t, dir: dir, names: names, nodes: map[string]*Service{}, down: map[string]bool{}, runs: map[string]uint64{}}
	for _, name := range names {
		r.start(name)
	}
	return r
}

// start forgets all that the node had only in memory, as a crash does.
func (r *rig) start(name string) *Service {
	s := New(Config{
		Name: name, Dir: filepath.Join(r.dir, name), Retention: Retention{Age: time.Hour, Size: 1 << 30}, Cluster: r,
		Logger: slog.New(slog.DiscardHandler),
	})
	s.store.load()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.nodes[name], r.down[name] = s, false
	r.runs[name]++
	return s
}

func (r *rig) Members() (members []Member) {
	for _, name := range r.names {
		members = append(members, Member{Name: name, Incarnation: r.runs[name], Alive: !r.down[name]})
	}
	return members
}

func (r *rig) Ask(ctx context.Context, node string, q *model.RecordingQuery) (*model.RecordingReport, error) {
	r.mu.Lock()
	s, isDown := r.nodes[node], r.down[node]
	r.mu.Unlock()
	if isDown {
		return nil, errors.New("it is down")
	}
	return s.Answer(ctx, q)
}

func (r *rig) Holds() []*model.Hold            { return r.holds }
func (r *rig) SyncHolds(context.Context) error { return r.syncErr }

// write makes one round of blocks, and brings it to both copies.
func write(s *Service) {
	w := s.writer
	w.writeBlocks(time.Now())
	for _, c := range []*copier{w.local, w.remote} {
		close(c.queue)
		c.run()
		c.queue = make(chan queuedPiece, maxQueuedPieces)
	}
}

// settle lets every segment count as idle, and has each node that is up repair.
func (r *rig) settle() {
	for _, s := range r.nodes {
		s.store.flush(0)
		for _, each := range s.store.all() {
			each.grewAt = time.Time{}
		}
	}
	for _, name := range r.names {
		if !r.down[name] {
			r.nodes[name].repair(context.Background(), true)
		}
	}
}

func (r *rig) search(f *model.RecordingFilter) []*Recording {
	return r.nodes["n1"].Search(context.Background(), f, nil, MaxPage).Recordings
}

// frames returns the first sample of each 20 ms of a recording.
func (r *rig) frames(via string, rec *Recording) (levels []int16) {
	player := r.nodes[via].NewPlayer()
	defer player.Close()
	var wav bytes.Buffer
	all := []*Recording{rec}
	require.NoError(r.t, player.WriteWAV(context.Background(), &wav, all, rec.Start, rec.End))
	require.EqualValues(r.t, WAVSize(all, rec.Start, rec.End), wav.Len())
	for at := wavHeaderSize; at < wav.Len(); at += 2 * 160 {
		levels = append(levels, int16(binary.LittleEndian.Uint16(wav.Bytes()[at:])))
	}
	return levels
}

// talker sends frames of PCMU, each of which has one level that follows from its number.
type talker struct{ *Track }

func newTalker(s *Service, key uint32, user, group string) talker {
	id := &model.RecordingID{Since: time.Now().UnixMilli() + int64(key), Key: key}
	return talker{s.NewTrack(&model.Burst{Id: id, Talker: user, Group: group, Codec: "PCMU"})}
}

func levelOf(frame int) int16 { return g711.MuLaw.Expand(byte(frame%100 + 1)) }

func (t talker) say(frames ...int) {
	for _, frame := range frames {
		t.sayAt(frame, time.Duration(frame)*20*time.Millisecond, 160*uint32(frame))
	}
}

func (t talker) sayAt(frame int, arrival time.Duration, timestamp uint32) {
	p := rtp.Packet{Header: rtp.Header{Version: 2, SequenceNumber: uint16(frame), Timestamp: timestamp, SSRC: 7}}
	p.Payload = bytes.Repeat([]byte{byte(frame%100 + 1)}, 160)
	data, _ := p.Marshal()
	t.Write(data, &p.Header, pcmu, true, arrival)
}

func tempDirs(t *testing.T) func() string {
	base, count := t.TempDir(), 0
	return func() string {
		count++
		return filepath.Join(base, time.Duration(count).String())
	}
}
