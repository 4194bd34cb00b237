package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

func TestDemo(t *testing.T) {
	bin := t.TempDir()
	_, err := testbed.Build(t.Context(), bin)
	require.NoError(t, err)
	program := filepath.Join(bin, "holdfast-demo")
	out, err := exec.Command("go", "build", "-o", program, ".").CombinedOutput()
	require.NoError(t, err, "%s", out)

	// The demo's temporary files go where it runs, so that any left behind are seen.
	demo := func(t *testing.T) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), program)
		cmd.Dir = t.TempDir()
		cmd.Env = append(os.Environ(), "TMPDIR="+cmd.Dir)
		return cmd
	}

	t.Run("everything survives, and the tune is saved", func(t *testing.T) {
		cmd := demo(t)
		out, err := cmd.CombinedOutput()
		t.Logf("\n%s", out)
		require.NoError(t, err)
		require.Equal(t, 4, strings.Count(string(out), "survived"))
		require.Equal(t, []string{replayFile, wavFile}, filesIn(t, cmd.Dir))

		file, err := os.ReadFile(filepath.Join(cmd.Dir, wavFile))
		require.NoError(t, err)
		require.Equal(t, "RIFF", string(file[:4]))
		require.EqualValues(t, len(file)-8, binary.LittleEndian.Uint32(file[4:]))
		require.Equal(t, "WAVEfmt \x10\x00\x00\x00\x01\x00\x01\x00\x40\x1f\x00\x00\x80\x3e\x00\x00\x02\x00\x10\x00data", string(file[8:40]))
		ok, frames := file[44:], tuneFrames()
		require.EqualValues(t, len(ok), binary.LittleEndian.Uint32(file[40:]))
		require.GreaterOrEqual(t, len(ok), 2*audio.FrameSamples*len(frames), "what was lost is there as silence")
		require.True(t, bytes.HasPrefix(ok, linear(frames[0])), "the tune's beginning")
		require.True(t, bytes.HasSuffix(ok, linear(frames[len(frames)-1])), "the tune's end")

		replay, err := os.ReadFile(filepath.Join(cmd.Dir, replayFile))
		require.NoError(t, err)
		require.True(t, bytes.HasPrefix(replay[44:], linear(frames[0])), "what the killed node recorded")
		require.True(t, bytes.HasSuffix(replay, linear(frames[len(frames)-1])), "what its successor recorded")
		// A fast machine can take over between two frames. The tune has no rests, so a frame of silence is one that was lost.
		hasSilence := bytes.Contains(replay[44:], make([]byte, 2*audio.FrameSamples))
		if hasSilence || len(replay[44:]) < 2*audio.FrameSamples*len(frames) {
			require.Contains(t, string(out), "The recording marks a gap")
		}
	})

	t.Run("a train joins an area emergency after the kill", func(t *testing.T) {
		t.Parallel()
		cmd := demo(t)
		cmd.Args = append(cmd.Args, "railway")
		out, err := cmd.CombinedOutput()
		t.Logf("\n%s", out)
		require.NoError(t, err)
		require.Regexp(t, `(?s)train-B is within.*kill -9.*train-B has left.*train-C is within.*train-C hears`, string(out))
	})

	t.Run("it can stay up for the console, and leaves nothing when interrupted", func(t *testing.T) {
		cmd := demo(t)
		cmd.Args = append(cmd.Args, "stay")
		pipe, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		var address string
		for lines := bufio.NewScanner(pipe); address == "" && lines.Scan(); {
			_, address, _ = strings.Cut(lines.Text(), "The console: ")
		}
		res, err := http.Get(address)
		require.NoError(t, err)
		require.NoError(t, res.Body.Close())
		require.Equal(t, http.StatusOK, res.StatusCode)
		require.NoError(t, cmd.Process.Signal(os.Interrupt))
		require.NoError(t, cmd.Wait())
		require.Equal(t, []string{replayFile, wavFile}, filesIn(t, cmd.Dir))
	})

	t.Run("a partner's alias is called from two places", func(t *testing.T) {
		cmd := demo(t)
		cmd.Args = append(cmd.Args, "partners")
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Regexp(t, `(?s)north-box@\S+ hears.*south-box@\S+ hears`, string(out))
		require.Empty(t, filesIn(t, cmd.Dir))
	})

	t.Run("an interrupt leaves nothing behind", func(t *testing.T) {
		cmd := demo(t)
		narration, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		require.True(t, bufio.NewScanner(narration).Scan(), "the nodes are up")
		require.NoError(t, cmd.Process.Signal(os.Interrupt))
		require.EqualError(t, cmd.Wait(), "exit status 1")
		require.Empty(t, filesIn(t, cmd.Dir))
	})
}

func filesIn(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func linear(frame []byte) (pcm []byte) {
	for _, code := range frame {
		pcm = binary.LittleEndian.AppendUint16(pcm, uint16(audio.Expand(code)))
	}
	return pcm
}

func TestALossFailsTheDemo(t *testing.T) {
	require.Error(t, printResults([]checkResult{{what: "the call", err: errors.New("it ended")}, {what: "the floor"}}))
}

func TestPCMU(t *testing.T) {
	for code, sample := range map[byte]int16{0xff: 0, 0xfe: 8, 0xef: 132, 0x80: 32124, 0x00: -32124} {
		require.Equal(t, sample, audio.Expand(code))
		require.Equal(t, code, audio.Compress(sample))
	}
	require.Equal(t, byte(0x00), audio.Compress(-32768))
}

func TestPlayOut(t *testing.T) {
	type arrival struct{ frame, milliseconds int }
	for _, c := range []struct {
		name     string
		arrivals []arrival
		want     string // A character a frame.
	}{
		{"jitter is absorbed", []arrival{{0, 0}, {1, 55}, {2, 56}}, "###"},
		{"a lost packet is silence", []arrival{{0, 0}, {2, 40}}, "#.#"},
		{"a stall is silence, though nothing is lost", []arrival{{0, 0}, {1, 100}, {2, 101}}, "#....##"},
		{"a duplicate is dropped", []arrival{{0, 0}, {1, 20}, {1, 21}}, "##"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var packets []radio.Voice
			for _, a := range c.arrivals {
				packets = append(packets, radio.Voice{
					At: time.UnixMilli(int64(a.milliseconds)), Timestamp: uint32(a.frame * audio.FrameSamples),
					Payload: bytes.Repeat([]byte{audio.Compress(1000)}, audio.FrameSamples),
				})
			}
			got := ""
			for frame := range slices.Chunk(playOut(packets), audio.FrameSamples) {
				got += map[bool]string{true: ".", false: "#"}[frame[0] == 0]
			}
			require.Equal(t, c.want, got)
		})
	}
}
