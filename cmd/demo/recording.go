package main

import (
	"bytes"
	"slices"
	"sync"
	"time"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
)

// jitterBuffer is how late a packet may be, and still play in its place.
const jitterBuffer = 40 * time.Millisecond

// recording is the packets that a radio heard, in order of arrival.
type recording struct {
	mu    sync.Mutex
	heard []radio.Voice
}

func (r *recording) add(_ *radio.Call, v radio.Voice) {
	v.Payload = bytes.Clone(v.Payload)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.heard = append(r.heard, v)
}

func (r *recording) packets() []radio.Voice {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clip(r.heard)
}

func (r *recording) endsWith(frame []byte) bool {
	packets := r.packets()
	return len(packets) > 0 && bytes.Equal(packets[len(packets)-1].Payload, frame)
}

// gap returns the longest time between two packets.
func (r *recording) gap() (longest time.Duration) {
	packets := r.packets()
	for i := 1; i < len(packets); i++ {
		longest = max(longest, packets[i].At.Sub(packets[i-1].At))
	}
	return longest
}

// playOut returns what a loudspeaker would play. Nothing is concealed: a lost packet
// is silence, and so is the wait for one that is later than the jitter buffer allows.
func playOut(packets []radio.Voice) (samples []int16) {
	first := packets[0]
	start := first.At.Add(jitterBuffer)
	delayed := 0 // Samples of silence that late packets have added so far.
	for _, p := range packets {
		place := int(int32(p.Timestamp-first.Timestamp)) + delayed
		if late := samplesIn(p.At.Sub(start)) - place; late > 0 {
			wait := late + samplesIn(jitterBuffer)
			place, delayed = place+wait, delayed+wait
		}
		if place < len(samples) {
			continue // Its turn has passed.
		}
		samples = append(samples, make([]int16, place-len(samples))...)
		for _, code := range p.Payload {
			samples = append(samples, audio.Expand(code))
		}
	}
	return samples
}

func samplesIn(d time.Duration) int { return int(d * audio.SampleRate / time.Second) }
