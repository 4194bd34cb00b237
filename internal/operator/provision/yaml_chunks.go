package provision

import (
	"regexp"
	"slices"
	"strings"

	"holdfast/internal/platform/pace"
)

// The parser takes about 50 bytes of memory for each that it reads, and apply runs it in a node that carries calls.
// So the long lists are taken out of a large file. Their plain entries need no parser, and it reads the others a chunk at a time.

const chunkSize = 256 << 10 // Bytes.

var anchor = regexp.MustCompile(`[\s\[{,]&`)

// cutList is a list of the top mapping that was read by itself.
type cutList struct {
	key            string
	keyLine, lines int
	start, end     int // In the text, without the key's line.
	value          *node
}

// readInChunks returns nil unless it is sure of what the whole would give: any fault, such as that of a cut within
// quotes, is left for the reading of the whole to confirm. Where the whole is too large for that, doubts has those faults.
func readInChunks(text string, size int) (root *node, doubts faultSet) {
	doubts = faultSet{}
	if len(text) <= size {
		return nil, doubts
	}
	var lists []cutList
	left := len(text)
	for _, key := range [...]string{Users.Key, Groups.Key} {
		list, ok := readList(doubts, text, key, size)
		if ok {
			lists = append(lists, list)
			left -= list.end - list.start
		}
	}
	if len(lists) == 0 || doubts.has(ShortOfMemory) || left > MaxFileSize {
		return nil, doubts
	}
	slices.SortFunc(lists, func(a, b cutList) int { return a.start - b.start })
	r := newReport()
	root = readWhole(r, withoutLists(text, lists))
	if len(doubts) > 0 && r.faults.has(tooManyMarks) { // The list that was in doubt is too long to be parsed with the rest.
		return nil, doubts
	}
	if len(r.faults) > 0 {
		doubts = faultSet{}
		for f := range r.faults {
			for _, list := range lists {
				if f.Line > list.keyLine {
					f.Line += list.lines
				}
			}
			doubts.add(f.Line, "%s", f.Reason)
		}
		return nil, doubts
	}
	for _, list := range lists {
		root.shiftAfter(list.keyLine, list.lines, map[*node]bool{})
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

// withoutLists returns the text without the lists, which are in order.
func withoutLists(text string, lists []cutList) string {
	var rest strings.Builder
	end := 0
	for _, list := range lists {
		rest.WriteString(text[end:list.start])
		end = list.end
	}
	rest.WriteString(text[end:])
	return rest.String()
}

// readList reads the block list under a key.
func readList(doubts faultSet, text, key string, size int) (list cutList, ok bool) {
	start, keyLine, dash := findList(text, key)
	if dash == "" {
		return list, false
	}
	comments := nextEntry(text[start:], dash, false)
	end, line := start+len(comments), keyLine+1+strings.Count(comments, "\n")
	value := &node{kind: listKind, line: line}
	var pacer pace.Pacer
	for strings.HasPrefix(text[end:], dash) {
		pacer.Step()
		items, chunk := readChunk(doubts, text[end:], dash, line, size)
		value.items = append(value.items, items...)
		isDue := len(items) > 1 || len(chunk) > 1<<10 || len(value.items)%checkStep == 0
		if items == nil || isDue && !(&report{faults: doubts}).fits(max(negligible, len(value.items)*entryCost)) {
			return list, false
		}
		end, line = end+len(chunk), line+strings.Count(chunk, "\n")
	}
	return cutList{key, keyLine, line - 1 - keyLine, start, end, value}, true
}

// findList returns where the line after a key begins, the key's line, and how each entry of its list begins: "" if there is no list.
func findList(text, key string) (start, keyLine int, dash string) {
	var pacer pace.Pacer
	header := key + ":\n"
	for line := range strings.Lines(text) {
		pacer.Step()
		start += len(line)
		keyLine++
		if line == header {
			break
		}
	}
	for line := range strings.Lines(text[start:]) {
		switch content := strings.TrimLeft(line, " "); {
		case strings.HasPrefix(content, "- "):
			return start, keyLine, line[:len(line)-len(content)+len("- ")]
		case content != "\n" && !strings.HasPrefix(content, "#"):
			return 0, 0, ""
		}
	}
	return 0, 0, ""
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
		if f.Line > 0 {
			f.Line += line - 1
		}
		doubts.add(f.Line, "%s", f.Reason)
	}
	if len(r.faults) > 0 || part.kind != listKind || strings.Contains(chunk, "&") && anchor.MatchString(chunk) {
		return nil, ""
	}
	part.shiftAfter(0, line-1, map[*node]bool{})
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

// shiftAfter moves down all that is below a line. A YAML alias shares the nodes within it, so each is moved only once.
func (n *node) shiftAfter(last, lines int, moved map[*node]bool) {
	if moved[n] {
		return
	}
	moved[n] = true
	if n.line > last {
		n.line += lines
	}
	for _, item := range n.items {
		item.shiftAfter(last, lines, moved)
	}
	n.pairs = slices.Clone(n.pairs) // An alias shares these too.
	for i, p := range n.pairs {
		if p.line > last {
			n.pairs[i].line += lines
		}
		p.value.shiftAfter(last, lines, moved)
	}
}
