package e2e

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// What a merge promises of emergencies and alerts. It is weaker than linearizability: a cancellation ends only what its side knew of.

// never is when a request with an unknown outcome returns, since it may take effect at any later time.
const never = time.Duration(math.MaxInt64)

// distress is a user's emergency or alert in a group. In a cancellation, no user means everybody's.
type distress struct {
	group, user string
	alert       bool
}

// distressRequest is a raise or a cancellation that has not been refused.
type distressRequest struct {
	distress
	cancels          bool
	far              bool // It went to the node that is cut off.
	called, returned time.Duration
}

func (r distressRequest) isAcknowledged() bool { return r.returned != never }

func (r distressRequest) ends(raised distress) bool {
	return r.cancels && r.group == raised.group && r.alert == raised.alert && (r.user == "" || r.user == raised.user)
}

type span struct{ from, to time.Duration }

func (s span) covers(from, to time.Duration) bool { return s.from <= from && to <= s.to }

// mergeHistory is the requests, and what is certain of the network. Between its spans, anything may have reached either side.
type mergeHistory struct {
	requests []distressRequest
	// In a split nothing passes between the sides. In a whole span, all is merged, and every node has all that came before the span.
	splits, wholes []span
}

// couldKnow reports whether anything that a raise did can have reached a cancellation in time.
func (h *mergeHistory) couldKnow(cancel, raise distressRequest) bool {
	keptApart := func(s span) bool { return cancel.far != raise.far && s.covers(raise.called, cancel.returned) }
	return raise.called < cancel.returned && !slices.ContainsFunc(h.splits, keptApart)
}

func (h *mergeHistory) surelyKnew(cancel, raise distressRequest) bool {
	if !cancel.isAcknowledged() || raise.returned >= cancel.called {
		return false
	}
	holdsBoth := func(s span) bool { return s.covers(raise.called, cancel.returned) }
	liesBetween := func(s span) bool { return raise.returned <= s.from && s.from <= cancel.called }
	onOneSide := cancel.far == raise.far && slices.ContainsFunc(h.splits, holdsBoth)
	return onOneSide || slices.ContainsFunc(h.wholes, holdsBoth) || slices.ContainsFunc(h.wholes, liesBetween)
}

// verdicts returns what must stand once all is merged, and what may.
func (h *mergeHistory) verdicts() (must, may map[distress]bool) {
	must, may = map[distress]bool{}, map[distress]bool{}
	for _, raise := range h.requests {
		if raise.cancels {
			continue
		}
		mayBeEnded, isEnded := false, false
		for _, cancel := range h.requests {
			mayBeEnded = mayBeEnded || cancel.ends(raise.distress) && h.couldKnow(cancel, raise)
			isEnded = isEnded || cancel.ends(raise.distress) && h.surelyKnew(cancel, raise)
		}
		must[raise.distress] = must[raise.distress] || raise.isAcknowledged() && !mayBeEnded
		may[raise.distress] = may[raise.distress] || !isEnded
	}
	return must, may
}

// check compares what stands after a merge with the history.
func (h *mergeHistory) check(standing []distress) (err error) {
	must, may := h.verdicts()
	for d, mustStand := range must {
		if mustStand && !slices.Contains(standing, d) {
			err = errors.Join(err, fmt.Errorf("%+v is lost, after %+v", d, h.about(d)))
		}
	}
	for _, d := range standing {
		if !may[d] {
			err = errors.Join(err, fmt.Errorf("%+v should not stand, after %+v", d, h.about(d)))
		}
	}
	return err
}

func (h *mergeHistory) about(d distress) []distressRequest {
	return slices.DeleteFunc(slices.Clone(h.requests), func(r distressRequest) bool { return r.distress != d && !r.ends(d) })
}

func TestTheCheckerOfMergesTellsWrongHistories(t *testing.T) {
	const near, far = false, true
	anns := distress{group: fire, user: ann}
	raises := func(side bool, called, returned time.Duration) distressRequest {
		return distressRequest{distress: anns, far: side, called: called, returned: returned}
	}
	cancels := func(side bool, called, returned time.Duration) distressRequest {
		return distressRequest{distress: distress{group: fire}, cancels: true, far: side, called: called, returned: returned}
	}
	ofAlerts := cancels(far, 23, 24)
	ofAlerts.alert = true
	type requests = []distressRequest
	for _, c := range []struct {
		name                string
		requests            requests
		mayStand, mayBeGone bool
	}{
		{"nobody raised it", nil, false, true},
		{"nobody cancelled it", requests{raises(far, 21, 22)}, true, false},
		{"the cancellation came first", requests{cancels(far, 21, 22), raises(far, 23, 24)}, true, false},
		{"only alerts were cancelled", requests{raises(far, 21, 22), ofAlerts}, true, false},
		{"the other side cancelled", requests{raises(far, 21, 22), cancels(near, 23, 24)}, true, false},
		{"its own side cancelled", requests{raises(far, 21, 22), cancels(far, 23, 24)}, false, true},
		{"it was cancelled before the split", requests{raises(near, 6, 7), cancels(far, 8, 9)}, false, true},
		{"both sides knew of it", requests{raises(near, 1, 2), cancels(far, 23, 24)}, false, true},
		{"it was raised again", requests{raises(near, 1, 2), raises(near, 21, 22), cancels(far, 23, 24)}, true, false},
		{"it was raised just before the split", requests{raises(near, 8, 9), cancels(far, 23, 24)}, true, true},
		{"the two overlap", requests{raises(far, 21, 23), cancels(far, 22, 24)}, true, true},
		{"the merge was under way", requests{raises(far, 21, 22), cancels(near, 31, 32)}, true, true},
		{"the merge was over", requests{raises(far, 21, 22), cancels(near, 41, 42)}, false, true},
		{"the raise was not answered", requests{raises(far, 21, never), cancels(far, 23, 24)}, true, true},
		{"the cancellation was not answered", requests{raises(far, 21, 22), cancels(far, 23, never)}, true, true},
	} {
		h := mergeHistory{requests: c.requests, wholes: []span{{5, 10}, {40, 50}}, splits: []span{{20, 30}}}
		assert.Equal(t, c.mayStand, h.check([]distress{anns}) == nil, "%s, and it stands", c.name)
		assert.Equal(t, c.mayBeGone, h.check(nil) == nil, "%s, and it is gone", c.name)
	}
}
