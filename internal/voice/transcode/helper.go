package transcode

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"holdfast/internal/codec/payload"
)

// A helper writes a hello on its standard output. It then answers each list of jobs on its standard input with a list of results.

const (
	// Program is the helper's name.
	Program = "holdfast-codecs"

	// protocol changes whenever a Job or a Result does.
	protocol = 1

	startTimeout = 10 * time.Second
	// workTimeout tells a helper that hangs from one that is busy. Speech that is this late is of no use.
	workTimeout = time.Second
)

type hello struct {
	Protocol int
	Missing  map[payload.Codec]string
}

// Serve is the helper's side. missing says, for each codec that could not be loaded, what to install. Serve returns when in ends.
func Serve(in io.Reader, out io.Writer, engine *Engine, missing map[payload.Codec]string) error {
	requests, replies := gob.NewDecoder(in), gob.NewEncoder(out)
	err := replies.Encode(hello{protocol, missing})
	for err == nil {
		var jobs []Job
		err = requests.Decode(&jobs)
		if err != nil {
			break
		}
		results := make([]Result, len(jobs))
		for i := range jobs {
			results[i] = engine.Do(&jobs[i])
		}
		err = replies.Encode(results)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// Helper is a running holdfast-codecs. It is not safe for concurrent use.
type Helper struct {
	// Missing says, for each codec that the helper could not load, what to install.
	Missing map[payload.Codec]string
	// Exited is closed when the process has ended.
	Exited <-chan struct{}

	process  *exec.Cmd
	in, out  *os.File
	requests *gob.Encoder
	replies  *gob.Decoder
}

// UsualPath returns where the helper is installed: beside the running program.
func UsualPath() string {
	self, _ := os.Executable() // If that fails, so does Start, which names the path.
	return filepath.Join(filepath.Dir(self), Program)
}

// Start runs a helper. It ends by itself when this process does, since its input then closes.
func Start(path string) (*Helper, error) {
	theirIn, in, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirIn.Close()
	out, theirOut, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, in.Close())
	}
	process := exec.Command(path)
	process.Stdin, process.Stdout = theirIn, theirOut
	// The environment may hold tokens, and the helper is the one process that parses hostile frames in C.
	process.Env = []string{"GOMAXPROCS=1", "LD_LIBRARY_PATH=" + os.Getenv("LD_LIBRARY_PATH")}
	err = errors.Join(process.Start(), theirOut.Close())
	if err != nil {
		return nil, errors.Join(err, in.Close(), out.Close())
	}
	exited := make(chan struct{})
	go func() {
		_ = process.Wait() // Close reports how it ended.
		close(exited)
	}()
	h := &Helper{Exited: exited, process: process, in: in, out: out, requests: gob.NewEncoder(in), replies: gob.NewDecoder(out)}
	if err := h.readHello(); err != nil {
		return nil, fmt.Errorf("%s: %w (%s)", path, err, h.Close())
	}
	return h, nil
}

func (h *Helper) readHello() error {
	var greeting hello
	if err := errors.Join(h.out.SetDeadline(time.Now().Add(startTimeout)), h.replies.Decode(&greeting)); err != nil {
		return fmt.Errorf("it did not answer as %s does: %w", Program, err)
	}
	if greeting.Protocol != protocol {
		return errors.New("it is from another release of Holdfast")
	}
	h.Missing = greeting.Missing
	return nil
}

// Do returns a result for each job, with frames for each of its targets. After an error the helper must be closed.
func (h *Helper) Do(jobs []Job) ([]Result, error) {
	deadline := time.Now().Add(workTimeout)
	if err := errors.Join(h.in.SetDeadline(deadline), h.out.SetDeadline(deadline), h.requests.Encode(jobs)); err != nil {
		return nil, err
	}
	var results []Result
	if err := h.replies.Decode(&results); err != nil {
		return nil, err
	}
	if len(results) != len(jobs) {
		return nil, fmt.Errorf("%d results for %d jobs", len(results), len(jobs))
	}
	for i := range results {
		if len(results[i].Frames) != len(jobs[i].Targets) {
			return nil, fmt.Errorf("frames for %d targets of %d", len(results[i].Frames), len(jobs[i].Targets))
		}
	}
	return results, nil
}

// Close ends the process, and says how it ended.
func (h *Helper) Close() string {
	_ = h.process.Process.Kill() // It may have ended already.
	<-h.Exited
	h.in.Close()
	h.out.Close()
	return h.process.ProcessState.String()
}
