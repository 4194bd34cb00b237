package provision

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"holdfast/internal/platform/pace"
)

const (
	// MaxFileSize bounds a provisioning file, a sheet and a GeoJSON file, in bytes. An export of about 150,000 users reaches it.
	MaxFileSize = 64 << 20
	// MaxLargeFileSize bounds a file that is applied in parts. An export of about 2,500,000 users reaches it.
	MaxLargeFileSize = 1 << 30
)

// maxMarks bounds what the parser is given at once: see countMarks.
const maxMarks = 1_200_000

var tooManyMarks = fmt.Sprintf("more than %d punctuation marks and line ends would have to be parsed at once: in the lists of users "+
	"and groups, begin each entry on a line with a dash and use no YAML anchor, or else split the file", maxMarks)

// mayParse reports a fault if it returns false.
func (r *report) mayParse(marks int) bool {
	if marks > maxMarks {
		r.faults.add(0, "%s", tooManyMarks)
		return false
	}
	return r.fits(marks * parsedMarkCost)
}

// tooLarge says the way round, because an export can be larger.
func tooLarge(limit int) string {
	const wayRound = "split it, and take in each part without --prune, users before their groups; " +
		"or, to put a whole system back, use 'holdfast backup' and 'holdfast restore'"
	if limit == MaxLargeFileSize {
		return fmt.Sprintf("the file is larger than %d MiB: %s", limit>>20, wayRound)
	}
	return fmt.Sprintf("the file is larger than %d MiB: %s; 'holdfast apply --in-parts' takes up to %d MiB",
		limit>>20, wayRound, MaxLargeFileSize>>20)
}

// The parser is goccy/go-yaml, although it needs the help of yaml_tokens.go, yaml_chunks.go and yaml_coordinates.go.
// go.yaml.in/yaml/v3 scans YAML 1.1, so it refuses or misreads files that were always accepted: TestFormsOfYAML12AndJSON has them.
// It also puts a slip of indentation on the first line of the enclosing list, and names no line for an unknown alias.

// readYAML returns nil if the file is too broken for its content to be checked.
func readYAML(r *report, data []byte, limit int) *node {
	text, ok := decode(r, data, limit)
	if !ok {
		return nil
	}
	root, doubts := readInChunks(text, chunkSize)
	switch {
	case root != nil:
		return root
	case doubts.has(ShortOfMemory):
		r.faults.add(0, ShortOfMemory)
	case len(doubts) > 0 && (len(data) > MaxFileSize || countMarks(withMarkers(text, findFolds(text))) > maxMarks):
		maps.Copy(r.faults, doubts)
		if anchor.MatchString(text) { // A doubt may then be only that an alias is in another chunk than its anchor.
			r.faults.add(0, "%s", tooManyMarks)
		}
	case len(data) <= MaxFileSize:
		return readWhole(r, text)
	default:
		r.faults.add(0, "all but %d MiB of a file must be in the lists of users and groups, written as an export writes them: "+
			"each entry begins a line with a dash, and has no YAML anchor", MaxFileSize>>20)
	}
	return nil
}

func readWhole(r *report, text string) *node {
	tokens, folded, ok := tokenize(r, text)
	if !ok {
		return nil
	}
	return readTokens(r, text, tokens, folded)
}

func readTokens(r *report, text string, all token.Tokens, folded folds) *node {
	tokens, ok := prepareTokens(r, all)
	if !ok {
		return nil
	}
	file, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey()) // The tree reports all duplicates, not just one.
	if err != nil {
		reportSyntax(r, text, err)
		return nil
	}
	for _, document := range file.Docs {
		if document.Body != nil {
			return (&treeBuilder{report: r, folds: folded, anchors: map[string]*node{}}).build(document.Body)
		}
	}
	r.faults.add(1, "the file is empty: it needs at least a line like \"domain: mcptt.example.org\"")
	return nil
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decode returns UTF-8 with LF line ends.
func decode(r *report, data []byte, limit int) (text string, ok bool) {
	if len(data) > limit {
		r.faults.add(0, "%s", tooLarge(limit))
		return "", false
	}
	var err error
	if len(data) > 0 && data[0] >= utf8.RuneSelf { // Only then can it have a byte-order mark. A large file is spared the copy.
		data, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	}
	if err != nil || holds(data, 0) {
		r.faults.add(1, "this is not a text file: save it as UTF-8")
		return "", false
	}
	text = pace.String(data)
	if holds(data, '\r') {
		text = lineEnds.Replace(text)
	}
	ok = utf8.ValidString(text)
	if !ok {
		number := 0
		for line := range strings.Lines(text) {
			number++
			if !utf8.ValidString(line) {
				r.faults.add(number, "this line is not UTF-8: save the file as UTF-8")
			}
		}
	}
	return text, ok
}

// holds searches a block at a time, because a search, like a copy, cannot be preempted.
func holds(data []byte, c byte) bool {
	for block := range slices.Chunk(data, pace.Block) {
		if bytes.IndexByte(block, c) >= 0 {
			return true
		}
	}
	return false
}

var (
	indentedByTab     = regexp.MustCompile(`^[ -]*\t\s*[^\s#]`)
	strayNoBreakSpace = regexp.MustCompile(`^[ -]*(\w+:)?\x{a0}`)
	quotedText        = regexp.MustCompile(`:? ?".*"`)
)

// reportSyntax leaves out what the parser quotes from the file, which could be a password.
func reportSyntax(r *report, text string, err error) {
	lines, explained := strings.Split(text, "\n"), false
	for i, line := range lines {
		if indentedByTab.MatchString(line) {
			r.faults.add(i+1, "this line is indented with a tab: YAML needs spaces")
			explained = true
		} else if strayNoBreakSpace.MatchString(line) {
			r.faults.add(i+1, "this line has a no-break space, as text from a web page may: YAML needs ordinary spaces")
			explained = true
		}
	}
	if explained {
		return
	}
	line, reason := 1, "it cannot be parsed"
	if syntax, ok := errors.AsType[*yaml.SyntaxError](err); ok && syntax.Token != nil {
		line, reason = min(max(syntax.Token.Position.Line, 1), len(lines)), quotedText.ReplaceAllString(syntax.Message, "")
	}
	if strings.Contains(lines[line-1], "password") {
		reason = "check the indentation and the space after the colon, and put the password in single quotes"
	}
	r.faults.add(line, "not valid YAML: %s", reason)
}
