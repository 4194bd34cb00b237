package webhook

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
)

// farBehind is the delay from which a receiver is warned of although it takes every request.
const farBehind = time.Minute

// Backlogs has the webhooks whose receivers have events yet to take. The zero value has none. It is safe for concurrent use.
type Backlogs struct {
	mu     sync.Mutex
	byName map[string]backlog
}

type backlog struct {
	oldest  time.Time
	failure error // That of the last request, or nil.
}

func (b *Backlogs) set(name string, oldest time.Time, failure error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.byName == nil {
		b.byName = map[string]backlog{}
	}
	b.byName[name] = backlog{oldest, failure}
}

func (b *Backlogs) clear(name string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.byName, name)
}

// Warnings tells of each receiver that has failed its last request, or is far behind.
func (b *Backlogs) Warnings() (warnings []*model.NodeWarning) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(b.byName)) {
		delay, failure := time.Since(b.byName[name].oldest), b.byName[name].failure
		if failure == nil && delay < farBehind {
			continue
		}
		cause := "its receiver has yet to catch up"
		if failure != nil {
			cause = failure.Error()
		}
		cause = fmt.Sprintf("the webhook %s is %v behind: %s", name, max(0, delay).Round(time.Second), cause)
		warnings = append(warnings, &model.NodeWarning{Kind: "webhook", Name: name, Cause: cause})
	}
	return warnings
}
