package provision

import (
	"strings"

	"holdfast/internal/platform/memory"
)

// A node that reads a file also carries calls. So each stage that takes many times its input asks first whether that fits.

// What each thing takes at most, in bytes.
const (
	// entryCost is for a user or a group, from its check to its commit.
	entryCost = 1200
	// parsedMarkCost is for a mark of YAML in the parser. valueCost is for a value in a tree, and in the list that is made of it.
	parsedMarkCost = 1300
	valueCost      = 250
	// cellCost is for a cell of a sheet, or a mark of GeoJSON.
	cellCost = 64

	// checkStep is how many entries pass between two checks. Nobody asks about less than negligible bytes.
	checkStep  = 4096
	negligible = 1 << 20
)

// ShortOfMemory is the cause of that refusal.
const ShortOfMemory = "this node has too little free memory for a change this large: split it, or send it to a node that has more"

// fits reports a fault if it returns false.
func (r *report) fits(bytes int) bool {
	if bytes < negligible || memory.Fits(bytes) {
		return true
	}
	r.faults[Fault{Reason: ShortOfMemory}] = struct{}{}
	return false
}

// mayGoOn is asked before each entry of a long list, with the number of those that have been read.
func (r *report) mayGoOn(entries int) bool {
	return !r.faults.isFull() && (entries%checkStep != 0 || r.fits(entries*entryCost))
}

// countAny counts the bytes of text that are among the given ones.
func countAny(text, chars string) (n int) {
	var wanted [256]bool
	for _, c := range []byte(chars) {
		wanted[c] = true
	}
	for i := range len(text) {
		if wanted[text[i]] {
			n++
		}
	}
	return n
}

// countMarks counts what can end a token of YAML or JSON. A text has at most two tokens for each.
func countMarks(text string) int {
	return countAny(text, "\n,:[]{}&*!?'\"") + strings.Count(text, "- ")
}
