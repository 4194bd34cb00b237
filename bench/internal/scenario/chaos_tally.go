package scenario

import (
	"sync"
	"time"

	"holdfast/bench/internal/report"
)

// killGapTarget is for the 95th percentile of the gap in the voice after a node's process is killed.
const killGapTarget = 300 * time.Millisecond

// tally is what a chaos run measures, over all its clusters.
type tally struct {
	mu     sync.Mutex
	byKind map[string]*kindTally
	// The causes of the emergencies that had not reached everybody when their fault was repaired, or that had to be asked for again.
	late, refused []error
}

type kindTally struct{ gaps, alarms, merges report.Histogram }

func newTally() *tally {
	t := &tally{byKind: map[string]*kindTally{}}
	for _, f := range faults {
		t.byKind[f.key] = &kindTally{}
	}
	return t
}

func (t *tally) note(list *[]error, cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	*list = append(*list, cause)
}

func (t *tally) report(r *report.Report, onNetwork bool) {
	for _, f := range faults {
		gaps := &t.byKind[f.key].gaps
		if gaps.Count() == 0 {
			continue
		}
		figure := r.Spread(f.key+"_gap", "longest voice gap, "+f.name, gaps)
		if f.key == "kill" {
			limit := report.Milliseconds(killGapTarget)
			figure.Target = &report.Target{Of: "p95", Limit: limit, Met: figure.Spread.P95 <= limit}
		}
	}
	for _, f := range faults {
		if alarms := &t.byKind[f.key].alarms; alarms.Count() > 0 {
			r.Spread(f.key+"_alarm", "emergency to the last idle radio, "+f.name, alarms)
		}
		if merges := &t.byKind[f.key].merges; merges.Count() > 0 {
			r.Spread(f.key+"_merge", "repair to one call, "+f.name, merges)
		}
	}
	if !onNetwork {
		return
	}
	r.Value("late", "emergencies that missed a radio until the repair", float64(len(t.late)), "").WantAtMost(0)
	r.Value("refused", "emergencies that had to be asked for again", float64(len(t.refused)), "").WantAtMost(0)
	const examples = 5
	for _, causes := range [][]error{t.late, t.refused} {
		for _, cause := range causes[:min(len(causes), examples)] {
			r.Warn("%v", cause)
		}
	}
}
