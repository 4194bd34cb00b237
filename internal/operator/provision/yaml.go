package provision

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxFileSize bounds a provisioning file, a sheet and a GeoJSON file, in bytes. An export of about 150,000 users reaches it.
const MaxFileSize = 64 << 20

// tooLarge says the way round, because an export can be larger.
var tooLarge = fmt.Sprintf("the file is larger than %d MiB: split it, and take in each part without --prune, users before their groups; "+
	"or, to put a whole system back, use 'holdfast backup' and 'holdfast restore'", MaxFileSize>>20)

// The parser is goccy/go-yaml, although it needs the help of yaml_tokens.go, yaml_chunks.go and yaml_coordinates.go.
// go.yaml.in/yaml/v3 scans YAML 1.1, so it refuses or misreads files that were always accepted: TestFormsOfYAML12AndJSON has them.
// It also puts a slip of indentation on the first line of the enclosing list, and names no line for an unknown alias.

// readYAML returns nil if the file is too broken for its content to be checked.
func readYAML(r *report, data []byte) *node {
	text, ok := decode(r, data)
	if !ok {
		return nil
	}
	if root := readInChunks(text, chunkSize); root != nil {
		return root
	}
	return readWhole(r, text)
}

func readWhole(r *report, text string) *node {
	tokens, folded := tokenize(text)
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
func decode(r *report, data []byte) (text string, ok bool) {
	if len(data) > MaxFileSize {
		r.faults.add(0, "%s", tooLarge)
		return "", false
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil || strings.ContainsRune(string(data), 0) {
		r.faults.add(1, "this is not a text file: save it as UTF-8")
		return "", false
	}
	text = lineEnds.Replace(string(data))
	ok = utf8.ValidString(text)
	if !ok {
		for i, line := range strings.Split(text, "\n") {
			if !utf8.ValidString(line) {
				r.faults.add(i+1, "this line is not UTF-8: save the file as UTF-8")
			}
		}
	}
	return text, ok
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
