package media

import (
	"errors"
	"io/fs"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/codec/payload"
	"holdfast/internal/platform/wake"
	"holdfast/internal/voice/transcode"
)

const (
	// maxQueuedJobs is for each of the two queues. It is some 50 ms of the dearest codec.
	maxQueuedJobs = 256
	// maxOrdinaryBatch bounds how long an emergency's packet waits behind others: a few milliseconds.
	maxOrdinaryBatch = 32
	// batchInterval lets jobs gather while there are many. Waking the helper and the loop for a batch costs more than G.722 does.
	batchInterval = 5 * time.Millisecond
	// A helper that dies is started again at once, unless it is younger than restartInterval.
	restartInterval = 100 * time.Millisecond
	// retryInterval is for one that does not start.
	retryInterval = 5 * time.Second

	noHelper = "install " + transcode.Program + " beside holdfast"
)

// transcoder is a loop's helper process, and the goroutine that talks to it, so that the loop never waits for it.
// A nil transcoder has no codecs.
type transcoder struct {
	path     string
	logger   *slog.Logger
	restarts prometheus.Counter
	onResult func()
	missing  atomic.Pointer[map[payload.Codec]string] // nil until a helper has started.

	queued        wake.Signal
	stop, stopped chan struct{}
	unsignalled   bool // It belongs to the loop.

	mu               sync.Mutex
	urgent, ordinary []request
	results          []request
}

// request is a job, and later what became of it. The converter is the loop's, and only passes through here.
type request struct {
	job       transcode.Job
	converter *converter
	emergency bool
	outcome   outcome
	result    transcode.Result
}

type outcome uint8

const (
	done outcome = iota
	// failed is a job that the helper had when it died or hung, and skipped one that was waiting then.
	failed
	skipped
)

// startTranscoder returns once the helper has said which codecs it has, or has failed to.
func startTranscoder(path string, logger *slog.Logger, restarts prometheus.Counter, onResult func()) (*transcoder, error) {
	t := &transcoder{
		path: path, logger: logger, restarts: restarts, onResult: onResult,
		queued: wake.NewSignal(), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	helper, err := t.start()
	go t.supervise(helper)
	return t, err
}

func (t *transcoder) start() (*transcode.Helper, error) {
	helper, err := transcode.Start(t.path)
	if err == nil {
		t.missing.Store(&helper.Missing)
	}
	return helper, err
}

// whyNot says what a codec needs before it can be transcoded, or "" if nothing.
func (t *transcoder) whyNot(c payload.Codec) string {
	switch {
	case c == payload.Other || c == payload.Event:
		return "Holdfast can only relay it"
	case t == nil || t.missing.Load() == nil:
		return noHelper
	}
	return (*t.missing.Load())[c]
}

// submit reports whether there was room for the job. The end of a stream always has room, or its codecs would leak.
func (t *transcoder) submit(r request) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	queue := &t.ordinary
	if r.emergency {
		queue = &t.urgent
	}
	if len(*queue) >= maxQueuedJobs && r.converter != nil {
		return false
	}
	*queue, t.unsignalled = append(*queue, r), true
	return true
}

// flush has the jobs of the loop's current batch of packets sent together.
func (t *transcoder) flush() {
	if t != nil && t.unsignalled {
		t.unsignalled = false
		t.queued.Raise()
	}
}

func (t *transcoder) finished() (results []request) {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	results, t.results = t.results, nil
	return results
}

func (t *transcoder) close() {
	if t != nil {
		close(t.stop)
		<-t.stopped
	}
}

// supervise keeps a helper running. helper is nil if the first did not start.
func (t *transcoder) supervise(helper *transcode.Helper) {
	defer close(t.stopped)
	for {
		nextStart := time.After(retryInterval)
		if helper != nil {
			nextStart = time.After(restartInterval)
			err := t.serve(helper)
			ending := helper.Close()
			if err == nil {
				return
			}
			t.restarts.Inc()
			t.logger.Warn("the codec helper has failed, and is started again", "error", err, "process", ending)
		}
		select {
		case <-t.stop:
			return
		case <-nextStart:
		}
		var err error
		helper, err = t.start()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			t.logger.Error("cannot start the codec helper", "error", err)
		}
		t.finish(t.take(math.MaxInt), skipped)
	}
}

var errExited = errors.New("it has exited")

// serve returns nil when the transcoder is closed.
func (t *transcoder) serve(helper *transcode.Helper) error {
	var jobs []transcode.Job
	var lastBatch time.Time
	for {
		select {
		case <-t.stop:
			return nil
		case <-helper.Exited:
			return errExited
		case <-t.queued:
		}
		batch := t.take(maxOrdinaryBatch)
		if len(batch) == 0 {
			continue
		}
		began := time.Now()
		jobs = jobs[:0]
		for i := range batch {
			jobs = append(jobs, batch[i].job)
		}
		results, err := helper.Do(jobs)
		if err != nil {
			t.finish(batch, failed)
			return err
		}
		for i := range batch {
			batch[i].result = results[i]
		}
		t.finish(batch, done)
		if len(batch) < maxOrdinaryBatch && began.Sub(lastBatch) < 2*batchInterval {
			time.Sleep(batchInterval - time.Since(began))
		}
		lastBatch = began
	}
}

// take removes the emergencies' jobs, and at most so many others.
func (t *transcoder) take(ordinary int) (batch []request) {
	t.mu.Lock()
	defer t.mu.Unlock()
	ordinary = min(ordinary, len(t.ordinary))
	batch, t.urgent = t.urgent, nil
	batch, t.ordinary = append(batch, t.ordinary[:ordinary]...), t.ordinary[ordinary:]
	if len(t.ordinary) > 0 {
		t.queued.Raise()
	}
	return batch
}

func (t *transcoder) finish(batch []request, how outcome) {
	if len(batch) == 0 {
		return
	}
	for i := range batch {
		batch[i].outcome = how
	}
	t.mu.Lock()
	t.results = append(t.results, batch...)
	t.mu.Unlock()
	t.onResult()
}
