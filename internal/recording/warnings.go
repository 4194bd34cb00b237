package recording

import (
	"context"
	"fmt"
	"time"

	"holdfast/internal/model"
)

const (
	// failureShown is how long a failed write is warned of. The alert HoldfastRecordingNotWritten looks back as far.
	failureShown = 5 * time.Minute
	// roomTimeout is for a disk that hangs.
	roomTimeout = time.Second
)

type failedWrite struct {
	at    time.Time
	cause error
}

// Warnings tells why the node's own disk takes no recordings, or lately did not. Unless isInUse, it leaves the disk alone.
func (s *Service) Warnings(ctx context.Context, isInUse bool) []*model.NodeWarning {
	warning := func(cause string) []*model.NodeWarning {
		return []*model.NodeWarning{{Kind: "recording", Cause: cause}}
	}
	if isInUse {
		if err := s.store.probeRoom(ctx); err != nil {
			return warning("it cannot write recordings: " + err.Error())
		}
	}
	if last := s.writer.local.lastFailure.Load(); last != nil && time.Since(last.at) < failureShown {
		return warning(fmt.Sprintf("a write of recordings failed %v ago: %v", time.Since(last.at).Round(time.Second), last.cause))
	}
	return nil
}

// probeRoom lets only one probe wait for the disk, so that requests to a hung one neither pile up nor hang with it.
func (st *store) probeRoom(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, roomTimeout)
	defer cancel()
	select {
	case st.probing <- struct{}{}:
	case <-ctx.Done():
		return errTooSlow
	}
	answer := make(chan error, 1)
	go func() {
		defer func() { <-st.probing }()
		answer <- st.checkRoom(0)
	}()
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return errTooSlow
	}
}
