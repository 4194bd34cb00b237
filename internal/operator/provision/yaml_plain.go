package provision

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"holdfast/internal/platform/memory"
)

// An export writes its entries in a small part of YAML: block mappings and lists, with each value on one line, as a plain
// word or in single quotes. Such an entry is read here, many times faster than the parser would. That is fast enough to
// keep only its text, which is a fifth the size of its tree, and to read it again whenever it is needed.

// maxPlainDepth is above that of a user's password_digest.
const maxPlainDepth = 4

// unopened returns a node that stands for the one entry of a list in text, or nil unless the entry is plain.
func unopened(text string, line int) *node {
	if len(text) > negligible && !memory.Fits(strings.Count(text, "\n")*valueCost) || readPlainEntry(text, line) == nil {
		return nil
	}
	return &node{kind: mappingKind, line: line, unread: text}
}

// opened returns the node, with its pairs if it came from unopened.
func (n *node) opened() *node {
	if n.unread == "" {
		return n
	}
	return readPlainEntry(n.unread, n.line)
}

// plainReader is at the first line that has not been read. At the end, its indent is -1.
type plainReader struct {
	content      string // Without the indent.
	indent, line int
	rest         string
}

// readPlainEntry returns nil for all that it is not sure of, faults included.
func readPlainEntry(text string, line int) *node {
	p := &plainReader{rest: text, line: line - 1}
	p.next()
	content, isEntry := strings.CutPrefix(p.content, "- ")
	if !isEntry {
		return nil
	}
	p.content, p.indent = content, p.indent+len("- ")
	entry := p.mapping(1)
	if p.indent >= 0 {
		return nil
	}
	return entry
}

// next skips empty lines.
func (p *plainReader) next() {
	for p.rest != "" {
		var line string
		line, p.rest, _ = strings.Cut(p.rest, "\n")
		p.line++
		p.content = strings.TrimLeft(line, " ")
		p.indent = len(line) - len(p.content)
		if line != "" {
			return
		}
	}
	p.content, p.indent = "", -1
}

func (p *plainReader) mapping(depth int) *node {
	const usualKeys, maxKeys = 4, 32 // Each key is compared with all before it.
	n := &node{kind: mappingKind, line: p.line, pairs: make([]pair, 0, usualKeys)}
	for indent := p.indent; p.indent == indent; {
		key, text, hasColon := strings.Cut(p.content, ":")
		isRepeated := slices.ContainsFunc(n.pairs, func(earlier pair) bool { return earlier.key == key })
		isShape := key == "coordinates" // See yaml_coordinates.go.
		if !hasColon || !isPlainWord(key) || isShape || isRepeated || len(n.pairs) == maxKeys {
			return nil
		}
		line := p.line
		p.next()
		value := p.value(text, line, indent, depth)
		if value == nil {
			return nil
		}
		n.pairs = append(n.pairs, pair{key, line, value})
	}
	return n
}

// value reads that of a key, given the text after its colon, and its line and indent.
func (p *plainReader) value(text string, line, indent, depth int) *node {
	switch {
	case strings.HasPrefix(text, " "):
		return readPlainScalar(text[1:], line)
	case text != "" || p.indent <= indent || depth == maxPlainDepth:
		return nil
	case strings.HasPrefix(p.content, "- "):
		return p.list()
	}
	return p.mapping(depth + 1)
}

func (p *plainReader) list() *node {
	n := &node{kind: listKind, line: p.line}
	for indent := p.indent; p.indent == indent; p.next() {
		text, isItem := strings.CutPrefix(p.content, "- ")
		item := readPlainScalar(text, p.line)
		if !isItem || item == nil {
			return nil
		}
		n.items = append(n.items, item)
	}
	return n
}

func readPlainScalar(text string, line int) *node {
	if text == "[]" {
		return &node{kind: listKind, line: line}
	}
	if isPlainWord(text) {
		return &node{kind: scalarKind, line: line, text: text}
	}
	if len(text) < 2 || text[0] != '\'' || text[len(text)-1] != '\'' {
		return nil
	}
	quoted := text[1 : len(text)-1]
	hasLoneQuote := strings.Contains(strings.ReplaceAll(quoted, "''", ""), "'")
	if hasLoneQuote || !utf8.ValidString(quoted) || strings.ContainsFunc(quoted, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return nil
	}
	return &node{kind: scalarKind, line: line, text: strings.ReplaceAll(quoted, "''", "'")}
}

// isPlainWord reports whether YAML reads text without quotes as just that text.
func isPlainWord(text string) bool {
	if text == "" || !isAlphanumeric(text[0]) || !isAlphanumeric(text[len(text)-1]) || strings.EqualFold(text, "null") {
		return false
	}
	for i := range len(text) {
		if !isAlphanumeric(text[i]) && strings.IndexByte("_.:@+/-", text[i]) < 0 {
			return false
		}
	}
	return true
}

func isAlphanumeric(c byte) bool {
	return 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || 'A' <= c && c <= 'Z'
}
