package provision

import (
	"regexp"
	"slices"
	"strings"
)

// The parser takes about 50 bytes of memory for each that it reads, and apply runs it in a node that carries calls.
// So the long lists are taken out of a large file. Their plain entries need no parser, and it reads the others a chunk at a time.

const chunkSize = 256 << 10 // Bytes.

var anchor = regexp.MustCompile(`[\s\[{,]&`)

// cutList is a list of the top mapping that was read by itself.
type cutList struct {
	key     string
	keyLine int
	value   *node
}

// readInChunks returns nil unless it is sure of what the whole would give: any fault, such as that of a cut within
// quotes, is left for the reading of the whole to confirm. Where the whole is too large for that, doubts has those faults.
func readInChunks(text string, size int) (root *node, doubts faultSet) {
	doubts = faultSet{}
	if len(text) <= size {
		return nil, doubts
	}
	var lists []cutList
	for _, key := range [...]string{Users.Key, Groups.Key} {
		list, rest := takeList(doubts, text, key, size)
		if list.value != nil {
			lists, text = append(lists, list), rest
		}
	}
	if len(lists) == 0 || len(text)-strings.Count(text, "\n") > MaxFileSize {
		return nil, doubts
	}
	r := newReport()
	root = readWhole(r, text)
	if len(r.faults) > 0 {
		return nil, r.faults
	}
	for _, list := range lists {
		i := slices.IndexFunc(root.pairs, func(p pair) bool { return p.key == list.key && p.line == list.keyLine && p.value.kind == emptyKind })
		if i < 0 {
			return nil, doubts
		}
		root.pairs[i].value = list.value
	}
	return root, nil
}

// takeList reads the block list under a key, and returns the text with empty lines in its place. The list has no value if that fails.
func takeList(doubts faultSet, text, key string, size int) (list cutList, rest string) {
	start, dash := findList(text, key)
	if dash == "" {
		return list, ""
	}
	keyLine := strings.Count(text[:start], "\n")
	comments := nextEntry(text[start:], dash, false)
	end, line := start+len(comments), keyLine+1+strings.Count(comments, "\n")
	value := &node{kind: listKind, line: line}
	for strings.HasPrefix(text[end:], dash) {
		items, chunk := readChunk(doubts, text[end:], dash, line, size)
		if items == nil {
			return list, ""
		}
		value.items = append(value.items, items...)
		end, line = end+len(chunk), line+strings.Count(chunk, "\n")
	}
	return cutList{key, keyLine, value}, text[:start] + strings.Repeat("\n", line-1-keyLine) + text[end:]
}

// findList returns where the line after a key begins, and how each entry of its list does. That is "" if there is no such list.
func findList(text, key string) (start int, dash string) {
	header := key + ":\n"
	if !strings.HasPrefix(text, header) {
		start = 1 + strings.Index(text, "\n"+header)
		if start == 0 {
			return 0, ""
		}
	}
	start += len(header)
	for line := range strings.Lines(text[start:]) {
		switch content := strings.TrimLeft(line, " "); {
		case strings.HasPrefix(content, "- "):
			return start, line[:len(line)-len(content)+len("- ")]
		case content != "\n" && !strings.HasPrefix(content, "#"):
			return 0, ""
		}
	}
	return 0, ""
}

// readChunk reads the first entry if it is plain, and else the entries up to the next that is, or up to about size bytes.
func readChunk(doubts faultSet, text, dash string, line, size int) (items []*node, chunk string) {
	chunk = nextEntry(text, dash, true)
	if plain := unopened(chunk, line); plain != nil {
		return []*node{plain}, chunk
	}
	for len(chunk) < size && strings.HasPrefix(text[len(chunk):], dash) {
		entry := nextEntry(text[len(chunk):], dash, true)
		if unopened(entry, line) != nil {
			break
		}
		chunk = text[:len(chunk)+len(entry)]
	}
	if len(chunk) > MaxFileSize {
		return nil, ""
	}
	r := newReport()
	part := readWhole(r, chunk)
	for f := range r.faults {
		doubts.add(f.Line+line-1, "%s", f.Reason)
	}
	if len(r.faults) > 0 || part.kind != listKind || strings.Contains(chunk, "&") && anchor.MatchString(chunk) {
		return nil, ""
	}
	part.shift(line - 1)
	return part.items, chunk
}

// nextEntry ends before the next entry, or with the list. With atEntry, the text begins with an entry, and that is not the next.
func nextEntry(text, dash string, atEntry bool) string {
	end := 0
	for line := range strings.Lines(text) {
		endsIt := strings.HasPrefix(line, dash) || line[0] != ' ' && line[0] != '#' && line[0] != '\n'
		if endsIt && (end > 0 || !atEntry) {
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
