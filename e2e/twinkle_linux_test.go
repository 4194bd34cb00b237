package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// twinkleProfile takes a user's name, password and domain, and its edge. Twinkle's noise reduction would remove a steady tone.
const twinkleProfile = `
user_name=%[1]s
user_domain=%[3]s
auth_name=%[1]s
auth_pass=%[2]s
outbound_proxy=%[4]s
registrar=%[4]s
speex_dsp_vad=no
speex_dsp_agc=no
speex_dsp_nrd=no
`

// Twinkle has only ALSA and OSS devices, so ALSA's file plugin stands in for a sound card.
const (
	twinkleSystem = `
dev_ringtone=alsa:null
dev_speaker=alsa:ear
dev_mic=alsa:microphone
validate_audio_dev=no
play_ringtone=no
play_ringback=no
`
	twinkleSoundCard = `
pcm.ear { type file; slave.pcm null; file "ear.raw"; format raw }
pcm.microphone { type file; slave.pcm null; file "/dev/null"; infile "microphone.raw"; format raw }
`
)

var twinkle = phoneModel{
	name:  "Twinkle",
	dials: "call %s\n", answers: "answer\n", holds: "hold\n", resumes: "retrieve\n", sendsKey: "dtmf %s\n", hangsUp: "bye\n",
	ringing: "From:\t\t%s", established: "far end answered call", ended: "ended",
	held: "re-INVITE successful", resumed: "re-INVITE successful",
	recordings: "ear.raw", rates: []int64{8000},
	// It drops a command to call while it is still freeing the line. The thread that does that also reads responses.
	settle: func(p *softphone) {
		p.press("options sip:" + testbed.Domain + "\n")
		p.awaitOutput("OPTIONS response received")
	},
}

// twinkle starts Twinkle with its own choice of codecs.
func (pc phoneCluster) twinkle(user string, edge *testbed.Node, pitch tone) *softphone {
	return pc.twinkleWith("", user, edge, pitch)
}

// twinkleWith adds settings to its profile.
func (pc phoneCluster) twinkleWith(settings, user string, edge *testbed.Node, pitch tone) *softphone {
	pc.t.Helper()
	home := pc.phoneHome(map[string]string{
		".twinkle/user.cfg":    fmt.Sprintf(twinkleProfile, nameOf(user), testbed.Password(user), testbed.Domain, edge.SIP) + settings,
		".twinkle/twinkle.sys": twinkleSystem,
		".asoundrc":            twinkleSoundCard,
	})
	pc.playIntoPipe(filepath.Join(home, "microphone.raw"), pitch)
	p := pc.startPhone(twinkle, home, exec.Command("twinkle-console", "user.cfg"))
	p.awaitOutput("registration succeeded")
	return p
}

// playIntoPipe makes a named pipe, and feeds it a tone at the pace of a microphone. ALSA's null device has no clock of its own.
func (tc *testCluster) playIntoPipe(name string, pitch tone) {
	tc.t.Helper()
	tc.must(syscall.Mkfifo(name, 0o600))
	pipe, err := os.OpenFile(name, os.O_RDWR, 0) // So it opens with no reader, and outlasts each.
	tc.must(err)
	context.AfterFunc(tc.ctx, func() { pipe.Close() })
	frame := audio.WAV(pitch.samples(audio.FrameSamples))[wavHeader:]
	go func() {
		for range time.Tick(radio.FrameTime) {
			if _, err := pipe.Write(frame); err != nil {
				return
			}
		}
	}()
}
