package scenario

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
	"holdfast/internal/voice/transcode"
)

const (
	addedDelayTarget = 25 // Milliseconds.
	// The talker is silent for a while, and then sends a tone.
	silentFrames, toneFrames = 25, 25
	toneAmplitude            = 12000
)

// transcoding measures how much later a sound is heard for being transcoded.
type transcoding struct{}

func (transcoding) Command() *cobra.Command {
	return &cobra.Command{
		Use:         "transcoding",
		Short:       "The delay that transcoding adds, for every pair of codecs",
		Annotations: onlyLocal,
		Long: "A talker in each codec sends the start of a tone to listeners in every codec. The delay that is added for a\n" +
			"listener is how much later it hears that start than the listener with the talker's own codec. That includes\n" +
			"the codecs' look-ahead, the resampling, and the median time that the packets spend in the node.",
	}
}

// ear is one listener.
type ear struct {
	call *radio.Call

	mu    sync.Mutex
	heard []radio.Voice
}

func (e *ear) onVoice(_ *radio.Call, v radio.Voice) {
	e.mu.Lock()
	defer e.mu.Unlock()
	v.Payload = slices.Clone(v.Payload)
	e.heard = append(e.heard, v)
}

func (transcoding) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	codecs := radio.Codecs
	cluster, err := env.Start(ctx, harness.SystemOfGroups(len(codecs), 1+len(codecs)))
	if err != nil {
		return err
	}
	defer cluster.Close()
	var worst float64
	for group, from := range codecs {
		delays, err := delaysFrom(ctx, env, cluster, group)
		if err != nil {
			return fmt.Errorf("from %s: %w", from.Name, err)
		}
		for i, to := range codecs {
			if i != group {
				added := report.Milliseconds(delays[i] - delays[group])
				r.Value(from.Name+"_"+to.Name, "from "+from.Name+" to "+to.Name, added, "ms")
				worst = max(worst, added)
			}
		}
	}
	r.Value("worst", "the most that is added", worst, "ms").WantAtMost(addedDelayTarget)
	return nil
}

// delaysFrom has a talker of the group's codec heard in each codec, and returns the delays from mouth to ear.
func delaysFrom(ctx context.Context, env *harness.Environment, cluster *harness.Cluster, group int) (delays []time.Duration, err error) {
	first := group * (1 + len(radio.Codecs))
	talker, err := cluster.Join(ctx, first, group, func(cfg *radio.Config) { cfg.Codec = radio.Codecs[group] })
	ears := make([]ear, len(radio.Codecs))
	for i := 0; i < len(ears) && err == nil; i++ {
		ears[i].call, err = cluster.Join(ctx, first+1+i, group, func(cfg *radio.Config) {
			cfg.Codec, cfg.OnVoice = radio.Codecs[i], ears[i].onVoice
		})
	}
	if err != nil {
		return nil, err
	}
	sentAt, err := sendTone(ctx, env, talker)
	for i := 0; i < len(ears) && err == nil; i++ {
		var delay time.Duration
		delay, err = ears[i].delay(ctx, env, sentAt)
		delays = append(delays, delay)
	}
	return delays, err
}

func sendTone(ctx context.Context, env *harness.Environment, talker *radio.Call) (sentAt []time.Time, err error) {
	format := talker.Format()
	sound, err := transcode.NewSound(format.Codec, helperOf(env))
	if err != nil {
		return nil, err
	}
	defer sound.Close()
	rate := transcode.SampleRate(format.Codec)
	payloads, frame := make([][]byte, silentFrames+toneFrames), make([]int16, rate/50)
	for n := 0; n < len(payloads) && err == nil; n++ {
		for i := 0; n == silentFrames && i < len(frame); i++ {
			frame[i] = int16(toneAmplitude * math.Sin(2*math.Pi*700*float64(i)/float64(rate)))
		}
		payloads[n], err = sound.Encode(format, frame)
	}
	if err == nil {
		_, err = talker.RequestFloor(ctx)
	}
	if err != nil {
		return nil, err
	}
	err = talker.Talk(ctx, func() []byte {
		if len(sentAt) == len(payloads) {
			return nil
		}
		sentAt = append(sentAt, time.Now())
		return payloads[len(sentAt)-1]
	})
	return sentAt, errors.Join(err, talker.ReleaseFloor(ctx))
}

// delay returns how late the tone begins in what the listener has decoded, and its packets' median time on the way.
func (e *ear) delay(ctx context.Context, env *harness.Environment, sentAt []time.Time) (time.Duration, error) {
	var heard []radio.Voice
	if err := harness.Step(ctx, "hearing the tone", func(ctx context.Context) error {
		return testbed.Poll(ctx, func() error {
			e.mu.Lock()
			defer e.mu.Unlock()
			heard = e.heard
			if len(heard) != len(sentAt) {
				return fmt.Errorf("%d packets of %d have come", len(heard), len(sentAt))
			}
			return nil
		})
	}); err != nil {
		return 0, err
	}
	format := e.call.Format()
	sound, err := transcode.NewSound(format.Codec, helperOf(env))
	if err != nil {
		return 0, err
	}
	defer sound.Close()
	var samples []int16
	var transits []time.Duration
	for i := 0; i < len(heard) && err == nil; i++ {
		samples, err = sound.Decode(samples, format, heard[i].Timestamp, heard[i].Payload)
		transits = append(transits, heard[i].At.Sub(sentAt[i]))
	}
	start := slices.IndexFunc(samples, func(sample int16) bool { return max(sample, -sample) > toneAmplitude/8 })
	if err != nil || start < 0 {
		return 0, errors.Join(err, fmt.Errorf("no tone is heard in %s", format.Codec))
	}
	slices.Sort(transits)
	late := time.Duration(start)*time.Second/time.Duration(transcode.SampleRate(format.Codec)) - silentFrames*radio.FrameTime
	return late + transits[len(transits)/2], nil
}
