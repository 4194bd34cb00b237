package provision

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

const (
	maxQuoted  = 80 // Bytes.
	maxChoices = 24 // In a list of what would be right.
)

// quote repeats the first word of a value. A slip of indentation joins the next
// line to a value, and that line may hold a password.
func quote(text string) string {
	end := min(len(text), maxQuoted)
	if blank := strings.IndexFunc(text[:end], unicode.IsSpace); blank >= 0 {
		end = blank
	}
	if end < len(text) {
		return strconv.Quote(text[:end] + "...")
	}
	return strconv.Quote(text)
}

var plainKey = regexp.MustCompile(`^[\w-]+$`)

// describeKey names a key, unless it could be the end of a password that a comma
// or a missing space has cut off.
func describeKey(key string, value *node) string {
	if value.kind == emptyKind || !plainKey.MatchString(key) {
		return "the key here"
	}
	return "the key " + quote(key)
}

// closest returns the choice that a word resembles, or "".
func closest(word string, choices []string) string {
	word = strings.ToLower(word)
	best, least := "", min(len(word)/3, 3)+2
	for _, choice := range choices {
		if max(len(word)-len(choice), len(choice)-len(word)) >= least {
			continue
		}
		if d := editDistance(word, strings.ToLower(choice)); d < least {
			best, least = choice, d
		}
	}
	return best
}

// suggest ends a fault about an unknown word with the choice that it resembles, or with all of them.
func suggest(word string, choices []string) string {
	switch best := closest(word, choices); {
	case best != "":
		return "; did you mean " + best + "?"
	case len(choices) == 0 || len(choices) > maxChoices:
		return ""
	}
	return "; use one of " + strings.Join(choices, ", ")
}

// editDistance counts the bytes to insert, delete or replace to turn a into b.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
