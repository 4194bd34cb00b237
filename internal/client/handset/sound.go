package handset

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/transcode"
)

// The radio's microphone and loudspeaker, which are WAV files.

const maxRecordedSeconds = 3600

func (h *handset) codec() payload.Codec { return payload.Named(h.Radio.Codec.Name) }

type recorder struct {
	path string
	rate int

	mu    sync.Mutex
	sound *transcode.Sound // nil once it is closed.
	heard []int16
}

func (h *handset) startRecording() (*recorder, error) {
	r := &recorder{path: h.Record, rate: transcode.SampleRate(h.codec())}
	err := r.save() // A file that cannot be written is found out now, before the call is lost with it.
	if err == nil {
		r.sound, err = transcode.NewSound(h.codec(), transcode.UsualPath())
	}
	return r, err
}

func (r *recorder) onVoice(call *radio.Call, v radio.Voice) {
	format, isSpeech := call.Format(), call.IsSpeech(v)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sound != nil && isSpeech && len(r.heard) < maxRecordedSeconds*r.rate {
		r.heard, _ = r.sound.Decode(r.heard, format, v.Timestamp, v.Payload) // A packet that is no speech adds none.
	}
}

func (r *recorder) save() error { return os.WriteFile(r.path, audio.WAVAt(r.rate, r.heard), 0o600) }

func (r *recorder) close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sound.Close()
	r.sound = nil
	return r.save()
}

// player gives a file's sound as payloads of 20 ms.
type player struct {
	sound *transcode.Sound
	rate  int
	left  []int16
	err   error
}

func (h *handset) openPlayer(path string) (*player, error) {
	file, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	p := &player{rate: transcode.SampleRate(h.codec())}
	p.left, err = audio.ReadWAV(file, p.rate)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	p.sound, err = transcode.NewSound(h.codec(), transcode.UsualPath())
	return p, err
}

func (p *player) secondsLeft() float64 { return float64(len(p.left)) / float64(p.rate) }

// next returns nil at the end, or after an error.
func (p *player) next(format payload.Format) (packed []byte) {
	if len(p.left) == 0 {
		return nil
	}
	frame := make([]int16, time.Duration(p.rate)*radio.FrameTime/time.Second)
	p.left = p.left[copy(frame, p.left):]
	packed, p.err = p.sound.Encode(format, frame)
	return packed
}

// result says why the file was not played to its end, if it was not.
func (p *player) result(sending error) error {
	if err := errors.Join(sending, p.err); err != nil || len(p.left) == 0 {
		return err
	}
	return fmt.Errorf("the floor was taken away, with %.1f s still to say", p.secondsLeft())
}
