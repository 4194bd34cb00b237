package recording

import (
	"strings"
	"sync"

	"holdfast/internal/directory/agency"
)

// partiesNumber stands for a set of agencies in a row, which may have no pointers. 0 is the empty set.
type partiesNumber uint32

// partySets only grows. It stays small, since most calls have one agency, or the few of their group.
var partySets = struct {
	sync.RWMutex
	sets    []agency.Parties
	numbers map[string]partiesNumber
}{sets: []agency.Parties{nil}, numbers: map[string]partiesNumber{"": 0}}

func numberOf(parties agency.Parties) partiesNumber {
	key := strings.Join(parties, " ")
	partySets.Lock()
	defer partySets.Unlock()
	n, found := partySets.numbers[key]
	if !found {
		n = partiesNumber(len(partySets.sets))
		partySets.sets, partySets.numbers[key] = append(partySets.sets, parties), n
	}
	return n
}

func (n partiesNumber) names() agency.Parties {
	partySets.RLock()
	defer partySets.RUnlock()
	return partySets.sets[n]
}
