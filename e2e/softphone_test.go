package e2e

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"holdfast/internal/client/audio"
)

// softphone is a real SIP phone, worked by its keyboard. Whenever it is in a call, it sends a tone.
type softphone struct {
	command
	phoneModel
	tc       *testCluster
	dir      string
	keyboard io.Writer
	read     int // How much of its output has been awaited.
}

// phoneModel is how one program is worked.
type phoneModel struct {
	name string
	// What is typed. dials takes a URI, and sendsKey a key.
	dials, answers, holds, resumes, sendsKey, hangsUp string
	// What it prints.
	ringing, established, held, resumed, ended string
	// recordings is a pattern for the files that it plays into, as 16-bit samples at the rate of the call's codec.
	recordings string
	// rates are those of its codecs. No header need say which it is: Linphone writes one only when the call has ended.
	rates []int64
	// settle, if it is set, waits until the phone can take another call, once it has said that one has ended.
	settle func(*softphone)
	// echo is set for a phone that records nothing after a hold. It has the phone send what it hears, until that is undone.
	echo func(*softphone) (undo func())
}

// microphoneFile is the WAV file that a phone plays in each call.
const microphoneFile = "microphone.wav"

func (t tone) microphone() string {
	return string(audio.WAV(t.samples(int(testTimeout.Seconds()) * audio.SampleRate)))
}

// phoneHome returns a new directory with files in it.
func (tc *testCluster) phoneHome(files map[string]string) string {
	tc.t.Helper()
	dir := tc.t.TempDir()
	for name, content := range files {
		tc.must(os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		tc.must(os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	return dir
}

// startPhone runs a phone with nothing of the user's own environment.
func (tc *testCluster) startPhone(model phoneModel, home string, cmd *exec.Cmd) *softphone {
	tc.t.Helper()
	keyboard, err := cmd.StdinPipe()
	tc.must(err)
	cmd.Env = []string{"HOME=" + home, "PATH=" + os.Getenv("PATH")}
	p := &softphone{command: tc.run(home, cmd), phoneModel: model, tc: tc, dir: home, keyboard: keyboard}
	tc.t.Cleanup(func() {
		if tc.t.Failed() {
			tc.t.Logf("%s said:\n%s", p.name, p.output())
		}
	})
	return p
}

func (p *softphone) press(keys string) {
	p.tc.t.Helper()
	_, err := io.WriteString(p.keyboard, keys)
	p.tc.must(err)
}

func (p *softphone) dial(to string)     { p.press(fmt.Sprintf(p.dials, to)) }
func (p *softphone) sendKey(key string) { p.press(fmt.Sprintf(p.sendsKey, key)) }
func (p *softphone) hangUp()            { p.press(p.hangsUp) }

// answer waits until the phone rings and shows the caller, and picks up.
func (p *softphone) answer(caller string) {
	p.tc.t.Helper()
	p.awaitOutput(fmt.Sprintf(p.ringing, caller))
	p.press(p.answers)
}

func (p *softphone) awaitEnd() {
	p.tc.t.Helper()
	p.awaitOutput(p.ended)
	if p.settle != nil {
		p.settle(p)
	}
}

// awaitOutput waits for a text that follows the last one that was awaited.
func (p *softphone) awaitOutput(text string) {
	p.tc.t.Helper()
	p.tc.eventually(func() error {
		before, _, found := strings.Cut(p.output()[p.read:], text)
		if !found {
			return fmt.Errorf("%s has not said %q", p.name, text)
		}
		p.read += len(before) + len(text)
		return nil
	})
}

// hears waits until the phone has played the tone, from now on.
func (p *softphone) hears(want tone) {
	p.tc.t.Helper()
	name, old := p.newestRecording()
	p.tc.eventually(func() error {
		newest, size := p.newestRecording()
		if newest != name || size < old { // It has begun a new one.
			name, old = newest, 0
		}
		var failures error
		for _, rate := range p.rates {
			samples, err := lastSecondOf(name, old, size, rate)
			err = cmp.Or(err, want.ends(samples))
			if err == nil {
				return nil
			}
			failures = errors.Join(failures, fmt.Errorf("%s, at %d Hz: %w", p.name, rate, err))
		}
		return failures
	})
}

// newestRecording returns the file that the phone has played into last, and its size.
func (p *softphone) newestRecording() (name string, size int64) {
	var newest os.FileInfo
	names, _ := filepath.Glob(filepath.Join(p.dir, p.recordings))
	for _, candidate := range names {
		info, err := os.Stat(candidate)
		if err == nil && (newest == nil || !info.ModTime().Before(newest.ModTime())) {
			newest, name, size = info, candidate, info.Size()
		}
	}
	return name, size
}

// lastSecondOf returns the end of a part of a recording, at 8 kHz. The tones are so low that it can simply skip samples.
func lastSecondOf(name string, from, to, rate int64) (samples []int16, _ error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	stride := 2 * rate / audio.SampleRate
	from = max(from, wavHeader, to-stride*audio.SampleRate) &^ 1
	data, err := io.ReadAll(io.NewSectionReader(file, from, max(0, to-from)))
	for ; int64(len(data)) >= stride; data = data[stride:] {
		samples = append(samples, int16(binary.LittleEndian.Uint16(data)))
	}
	return samples, err
}
