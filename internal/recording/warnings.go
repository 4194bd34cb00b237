package recording

import (
	"context"
	"fmt"
	"slices"
	"strings"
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

// Warnings tells what is wrong with the recordings on the node's own disk. Unless isInUse, it leaves the disk alone.
func (s *Service) Warnings(ctx context.Context, isInUse bool) []*model.NodeWarning {
	return slices.Concat(s.writeWarning(ctx, isInUse), s.damageWarning())
}

func warning(cause string) []*model.NodeWarning {
	return []*model.NodeWarning{{Kind: "recording", Cause: cause}}
}

func (s *Service) damageWarning() []*model.NodeWarning {
	left := s.unmended.Load()
	if left == nil || left.segments == 0 {
		return nil
	}
	cause := strings.ReplaceAll(left.firstCause.Error(), "\n", "; ") // Joined errors have a line each.
	if left.segments == 1 {
		return warning("a file of its recordings is damaged, and cannot be mended: " + cause)
	}
	return warning(fmt.Sprintf("%d files of its recordings are damaged, and cannot be mended; the first: %s", left.segments, cause))
}

// writeWarning tells why the disk takes no recordings, or lately did not.
func (s *Service) writeWarning(ctx context.Context, isInUse bool) []*model.NodeWarning {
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
