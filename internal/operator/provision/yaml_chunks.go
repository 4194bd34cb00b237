package provision

import (
	"regexp"
	"slices"
	"strings"
)

// The parser takes about 50 bytes of memory for each that it reads, and apply runs it in a node that
// carries calls. So a long list of users, as an export writes it, is parsed a chunk at a time.
// That cuts the peak memory for an export of 100,000 users to a third.

const chunkSize = 256 << 10 // Bytes.

var (
	usersList = regexp.MustCompile(`(?m)^users:\n( +- )`)
	anchor    = regexp.MustCompile(`[\s\[{,]&`)
)

// readInChunks returns nil unless it is sure of what the whole would give: any fault, such as that of
// a cut within quotes, is left for the reading of the whole to confirm.
func readInChunks(text string, size int) *node {
	found := usersList.FindStringSubmatchIndex(text)
	if len(text) <= size || found == nil {
		return nil
	}
	start, dash := found[2], text[found[2]:found[3]]
	above := strings.Count(text[:start], "\n")
	r, list := newReport(), &node{kind: listKind, line: above + 1}
	end, lines := start, 0
	for more := true; more; {
		chunk := nextChunk(text[end:], dash, size)
		part := readWhole(r, chunk)
		if len(r.faults) > 0 || part.kind != listKind || strings.Contains(chunk, "&") && anchor.MatchString(chunk) {
			return nil
		}
		part.shift(above + lines)
		list.items = append(list.items, part.items...)
		end, lines = end+len(chunk), lines+strings.Count(chunk, "\n")
		more = strings.HasPrefix(text[end:], dash)
	}
	root := readWhole(r, text[:start]+strings.Repeat("\n", lines)+text[end:])
	if len(r.faults) > 0 {
		return nil
	}
	i := slices.IndexFunc(root.pairs, func(p pair) bool { return p.key == "users" && p.line == above && p.value.kind == emptyKind })
	if i < 0 {
		return nil
	}
	root.pairs[i].value = list
	return root
}

// nextChunk ends before the first entry past size, or with the list.
func nextChunk(text, dash string, size int) string {
	end := 0
	for line := range strings.Lines(text) {
		if end >= size && strings.HasPrefix(line, dash) || line[0] != ' ' && line[0] != '#' && line[0] != '\n' {
			break
		}
		end += len(line)
	}
	return text[:end]
}

func (n *node) shift(lines int) {
	n.line += lines
	for _, item := range n.items {
		item.shift(lines)
	}
	for i := range n.pairs {
		n.pairs[i].line += lines
		n.pairs[i].value.shift(lines)
	}
}
