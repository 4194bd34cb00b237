package provision

import (
	"encoding/json"
	"regexp"
	"strconv"
	"strings"

	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/token"
)

// The lexer and parser take about 3 KB for each point of an outline. So a list of
// coordinates that is also JSON is folded away before they see it, and a marker stands
// in its brackets. Only the lexer knows whether that was in a string or a comment.

const (
	markerPrefix = "\x00" // No file has it: decode refuses it.
	maxFoldDepth = 4      // That of a MultiPolygon.
)

var coordinatesKey = regexp.MustCompile(`coordinates(?:["'] *)?:[ \n]*\[`)

// fold is a list in brackets that holds only numbers and lists like it.
type fold struct {
	offset int // In the file.
	json   string
	size   int // The values within it.
}

// folds are known by their opening brackets.
type folds map[*token.Token]fold

// tokenize returns the tokens of a text, less those within its folds.
func tokenize(r *report, text string) (_ token.Tokens, _ folds, ok bool) {
	candidates, quoted := findFolds(text), 0
	for round := range 2 { // The second round leaves alone what the first found to be text.
		marked := withMarkers(text, candidates)
		if !r.mayParse(countMarks(marked) - quoted) {
			return nil, nil, false
		}
		tokens := lexer.Tokenize(marked)
		confirmed, byBracket := confirm(tokens, candidates)
		if len(confirmed) == len(candidates) {
			return tokens, byBracket, true
		}
		if round == 0 {
			quoted = marksInText(tokens, candidates)
		}
		candidates = confirmed
	}
	if !r.mayParse(countMarks(text) - quoted) {
		return nil, nil, false
	}
	return lexer.Tokenize(text), nil, true
}

var markerText = regexp.MustCompile(markerPrefix + `(\d+)`)

// marksInText counts the marks of the candidates that are within one token with their key, as in GeoJSON that is pasted in quotes.
// Those cost the parser nothing.
func marksInText(tokens token.Tokens, candidates []fold) (marks int) {
	for _, t := range tokens {
		if !strings.Contains(t.Value, "coordinates") {
			continue
		}
		for _, match := range markerText.FindAllStringSubmatch(t.Value, -1) {
			if i, err := strconv.Atoi(match[1]); err == nil && i < len(candidates) {
				marks += countMarks(candidates[i].json)
			}
		}
	}
	return marks
}

func findFolds(text string) (found []fold) {
	for _, match := range coordinatesKey.FindAllStringIndex(text, maxMarks) {
		if f, ok := foldAt(text, match[1]-1); ok {
			found = append(found, f)
		}
	}
	return found
}

func foldAt(text string, offset int) (f fold, ok bool) {
	depth, size, previous := 0, 0, byte(0)
	for i := offset; i < len(text) && depth <= maxFoldDepth; i++ {
		c := text[i]
		switch c {
		case ' ', '\n':
			continue
		case '[':
			depth++
		case ']':
			depth--
		case '0', '1', '2', '3', '4', '5', '6', '7', '8', '9', '.', '-', '+', 'e', 'E', ',':
		default:
			return f, false
		}
		if previous == ',' || previous == '[' && c != ']' {
			size++
		}
		previous = c
		if depth == 0 {
			f = fold{offset, text[offset : i+1], size}
			return f, json.Valid([]byte(f.json))
		}
	}
	return f, false
}

// withMarkers keeps the line ends of each fold, and the column of a closing bracket
// on a later line, so that the parser finds what follows where it was.
func withMarkers(text string, candidates []fold) string {
	var b strings.Builder
	done := 0
	for i, f := range candidates {
		b.WriteString(text[done : f.offset+1])
		b.WriteString(markerPrefix + strconv.Itoa(i))
		if breaks := strings.Count(f.json, "\n"); breaks > 0 {
			lastLine := f.json[strings.LastIndexByte(f.json, '\n')+1:]
			b.WriteString(strings.Repeat("\n", breaks) + strings.Repeat(" ", len(lastLine)-1))
		}
		done = f.offset + len(f.json) - 1
	}
	return b.String() + text[done:]
}

// confirm returns the candidates whose marker the lexer read as in "coordinates: [marker]".
// It stops at a stray closing bracket, after which the lexer reads lists in another way.
func confirm(tokens token.Tokens, candidates []fold) (confirmed []fold, byBracket folds) {
	byBracket = folds{}
	for open := 0; open >= 0 && len(tokens) >= 5; tokens = tokens[1:] {
		switch tokens[0].Type {
		case token.SequenceStartType:
			open++
		case token.SequenceEndType:
			open--
		}
		key, colon, opening, marker, closing := tokens[0], tokens[1], tokens[2], tokens[3], tokens[4]
		if key.Value != "coordinates" || colon.Type != token.MappingValueType || opening.Type != token.SequenceStartType ||
			marker.Type != token.StringType || closing.Type != token.SequenceEndType {
			continue
		}
		number, marked := strings.CutPrefix(marker.Value, markerPrefix)
		if i, err := strconv.Atoi(number); marked && err == nil {
			confirmed, byBracket[opening] = append(confirmed, candidates[i]), candidates[i]
		}
	}
	return confirmed, byBracket
}
