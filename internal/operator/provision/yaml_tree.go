package provision

import "github.com/goccy/go-yaml/ast"

// maxAliased is how many values all the aliases of a file may stand for together.
// A few lines of aliases of aliases could otherwise mean billions.
const maxAliased = 5_000_000

type kind int

const (
	emptyKind kind = iota
	scalarKind
	listKind
	mappingKind
	faultyKind // Already reported.
)

func (k kind) String() string {
	return [...]string{"empty", "a single value", "a list", "a mapping of keys to values", "faulty"}[k]
}

// node is a YAML value with its aliases and merge keys resolved. Scalars stay as
// they were typed, because only their key says what they are: 0123 may be a password.
type node struct {
	kind kind
	line int
	text string
	json string // In place of the items of a list that was folded.
	// unread is the text of an entry in place of its pairs. Only the entries of users and groups can have it: see unopened.
	unread string
	items  []*node
	pairs  []pair
	size   int // The values within it, with aliases expanded.
}

type pair struct {
	key   string
	line  int
	value *node
}

type treeBuilder struct {
	*report
	folds   folds
	anchors map[string]*node
	aliased int
}

func (b *treeBuilder) build(source ast.Node) *node {
	n := &node{line: source.GetToken().Position.Line}
	switch source := source.(type) {
	case *ast.NullNode:
	case *ast.MappingNode:
		b.buildMapping(n, source)
	case *ast.SequenceNode:
		b.buildList(n, source)
	case *ast.AnchorNode:
		n = b.build(source.Value)
		b.anchors[source.Name.GetToken().Value] = n
	case *ast.AliasNode:
		b.resolve(n, b.anchors[source.Value.GetToken().Value])
	case *ast.TagNode:
		if source.Start.Value != "!!str" {
			b.refuse(n, "a value that begins with ! needs quotes")
			break
		}
		n = b.build(source.Value)
		if n.kind == emptyKind {
			b.refuse(n, "the text after !!str needs quotes")
		}
	case *ast.MappingKeyNode:
		n = b.build(source.Value)
	case *ast.LiteralNode:
		n.kind, n.text = scalarKind, source.Value.Value
	default:
		n.kind, n.text = scalarKind, source.GetToken().Value
	}
	return n
}

func (b *treeBuilder) refuse(n *node, format string, args ...any) {
	n.kind = faultyKind
	b.faults.add(n.line, format, args...)
}

// resolve does not name the anchor: it may be a password that begins with a star.
func (b *treeBuilder) resolve(alias, anchored *node) {
	switch {
	case anchored == nil:
		b.refuse(alias, "this alias has no anchor above it; a value that begins with * needs quotes")
	case b.aliased+anchored.size > maxAliased:
		b.refuse(alias, "YAML aliases stand for more than %d values", maxAliased)
	default:
		b.aliased += anchored.size
		line := alias.line
		*alias = *anchored
		alias.line = line
	}
}

func (b *treeBuilder) buildList(n *node, source *ast.SequenceNode) {
	n.kind = listKind
	if f, folded := b.folds[source.Start]; folded {
		n.json, n.size = f.json, f.size
		return
	}
	for _, value := range source.Values {
		item := b.build(value)
		n.items, n.size = append(n.items, item), n.size+1+item.size
	}
}

// buildMapping lets a mapping's own keys win over merged ones, and earlier merges over later.
func (b *treeBuilder) buildMapping(n *node, source *ast.MappingNode) {
	n.kind, n.pairs = mappingKind, make([]pair, 0, len(source.Values))
	lines := make(map[string]int, len(source.Values))
	add := func(p pair) {
		lines[p.key] = p.line
		n.pairs, n.size = append(n.pairs, p), n.size+1+p.value.size
	}
	var merged []*node
	for _, entry := range source.Values {
		key, value := b.build(entry.Key), b.build(entry.Value)
		switch {
		case entry.Key.IsMergeKey() && value.kind == listKind:
			merged = append(merged, value.items...)
		case entry.Key.IsMergeKey():
			merged = append(merged, value)
		case key.kind == faultyKind:
		case key.kind != scalarKind:
			b.faults.add(key.line, "a key must be a word, but this one is %s", key.kind)
		case lines[key.text] != 0:
			b.faults.add(key.line, "%s is already set on line %d", describeKey(key.text, value), lines[key.text])
		default:
			add(pair{key.text, key.line, value})
		}
	}
	for _, m := range merged {
		if m.kind != mappingKind && m.kind != faultyKind {
			b.faults.add(m.line, "<< merges mappings, but this is %s", m.kind)
		}
		for _, p := range m.pairs {
			if lines[p.key] == 0 {
				add(p)
			}
		}
	}
}
