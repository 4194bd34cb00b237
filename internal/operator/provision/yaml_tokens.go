package provision

import (
	"strings"

	"github.com/goccy/go-yaml/token"
)

// The parser's cost grows with the square of three things: the depth of nesting,
// the keys of one mapping, and the keys that have no value. One pass over the
// tokens bounds the first two and removes the third.
const (
	maxDepth = 32
	maxKeys  = 4096
	// maxMissing bounds the values that are left out with no colon before them, for each of which the parser moves all later tokens.
	maxMissing = 1000
	// maxPathBytes bounds another product: the parser stores with each value all the keys that lead to it.
	maxPathBytes = 200 << 20
)

// prepareTokens returns the tokens of the file's one document, without its comments.
func prepareTokens(r *report, all token.Tokens) (token.Tokens, bool) {
	tokens := rejoinURIs(firstDocument(r, all))
	if line := lineOfTooManyMissing(tokens); line != 0 {
		r.faults.add(line, "more than %d entries are empty, or keys have no colon", maxMissing)
		return nil, false
	}
	prepared := make(token.Tokens, 0, len(tokens))
	var o nesting
	var keyLengths [maxDepth + 2]int // Of the last key at each depth.
	pathBytes := 0
	for i, t := range tokens {
		prepared = append(prepared, t)
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			o.brackets++
		case token.SequenceEndType, token.MappingEndType:
			o.brackets = max(0, o.brackets-1)
		case token.SequenceEntryType, token.MappingKeyType:
			o.enter(t.Position.Column)
		case token.MappingValueType:
			column := keyColumn(tokens[:i+1])
			keys := o.addKey(column)
			keyLengths[o.depth()] = len(tokens[max(0, i-1)].Value)
			if keys > maxKeys {
				r.faults.add(t.Position.Line, "a mapping has more than %d keys", maxKeys)
				return nil, false
			}
			if i+1 < len(tokens) && o.endsValue(t, tokens[i+1], column) {
				null := token.New("null", " null", &token.Position{Line: t.Position.Line, Column: t.Position.Column + 1})
				prepared = append(prepared, null)
			}
		}
		if o.depth() > maxDepth {
			r.faults.add(t.Position.Line, "the file is nested more than %d deep", maxDepth)
			return nil, false
		}
		for _, length := range keyLengths[:o.depth()+1] {
			pathBytes += length + len("[0]")
		}
		if pathBytes > maxPathBytes {
			r.faults.add(t.Position.Line, "the keys above this line are too long, or too deep, for so many values")
			return nil, false
		}
	}
	return prepared, true
}

// lineOfTooManyMissing counts the likes of "{a}", "? a", and a dash with nothing after it. It gives 0 if they are few.
func lineOfTooManyMissing(tokens token.Tokens) int {
	type bracket struct{ isMapping, hasColon bool } // The colon is that of its present entry.
	open, missing := []bracket{{}}, 0
	for i, t := range tokens {
		inner := &open[len(open)-1]
		switch t.Type {
		case token.MappingStartType, token.SequenceStartType:
			open = append(open, bracket{isMapping: t.Type == token.MappingStartType})
		case token.MappingValueType:
			inner.hasColon = true
		case token.CollectEntryType, token.MappingEndType, token.SequenceEndType:
			if inner.isMapping && !inner.hasColon && tokens[i-1].Type != token.MappingStartType && tokens[i-1].Type != token.CollectEntryType {
				missing++
			}
			inner.hasColon = false
			if t.Type != token.CollectEntryType && len(open) > 1 {
				open = open[:len(open)-1]
			}
		case token.MappingKeyType:
			missing++
		case token.SequenceEntryType:
			if i+1 < len(tokens) && tokens[i+1].Position.Column <= t.Position.Column {
				missing++
			}
		}
		if missing > maxMissing {
			return t.Position.Line
		}
	}
	return 0
}

func firstDocument(r *report, all token.Tokens) token.Tokens {
	tokens := make(token.Tokens, 0, len(all))
	directiveLine, endLine := 0, 0
	for _, t := range all {
		switch line := t.Position.Line; {
		case t.Type == token.DirectiveType && len(tokens) == 0:
			directiveLine = line
		case t.Type == token.CommentType, line == directiveLine:
		case t.Type == token.DocumentHeaderType, t.Type == token.DocumentEndType:
			if len(tokens) > 0 {
				endLine = line
			}
		case endLine != 0:
			r.faults.add(endLine, "a second YAML document begins here: a file holds only one")
			return tokens
		default:
			tokens = append(tokens, t)
		}
	}
	return tokens
}

// rejoinURIs mends a slip of the lexer, which in {members: [sip:ann@x.org]} takes
// "sip" for a key, though no space follows its colon (YAML 1.2 7.3.3).
func rejoinURIs(tokens token.Tokens) token.Tokens {
	plain := func(t *token.Token) bool { return t.Indicator == token.NotIndicator && t.Type != token.InvalidType }
	joined := tokens[:0]
	for _, t := range tokens {
		n := len(joined)
		if n >= 2 && plain(joined[n-2]) && joined[n-1].Type == token.MappingValueType && plain(t) &&
			t.Position.Line == joined[n-1].Position.Line && strings.HasPrefix(t.Origin, t.Value) {
			scheme := joined[n-2]
			scheme.Type, scheme.Value = token.StringType, scheme.Value+":"+t.Value
			joined = joined[:n-1]
		} else {
			joined = append(joined, t)
		}
	}
	return joined
}

// keyColumn returns where the key begins, with any anchor or tag, whose colon is the last token.
func keyColumn(tokens token.Tokens) int {
	const longestKey = 4 // Tokens: a tag, the two of an anchor, and the key.
	colon := tokens[len(tokens)-1]
	column := colon.Position.Column
	for i := len(tokens) - 2; i >= max(0, len(tokens)-1-longestKey); i-- {
		if tokens[i].Position.Line != colon.Position.Line || tokens[i].Type == token.SequenceEntryType {
			break
		}
		column = tokens[i].Position.Column
	}
	return column
}

// nesting follows the nesting of a document.
type nesting struct {
	brackets int
	blocks   []block // The open lists and mappings outside brackets.
}

type block struct{ column, keys int }

func (o *nesting) depth() int { return o.brackets + len(o.blocks) }

func (o *nesting) enter(column int) {
	for len(o.blocks) > 0 && o.blocks[len(o.blocks)-1].column > column {
		o.blocks = o.blocks[:len(o.blocks)-1]
	}
	if len(o.blocks) == 0 || o.blocks[len(o.blocks)-1].column < column {
		o.blocks = append(o.blocks, block{column: column})
	}
}

// addKey returns how many keys the mapping has. Those in brackets cost nothing, and are not counted.
func (o *nesting) addKey(column int) int {
	if o.brackets > 0 {
		return 0
	}
	o.enter(column)
	b := &o.blocks[len(o.blocks)-1]
	b.keys++
	return b.keys
}

// endsValue reports whether next shows that the key before colon has no value.
func (o *nesting) endsValue(colon, next *token.Token, keyColumn int) bool {
	if o.brackets > 0 {
		return next.Type == token.CollectEntryType || next.Type == token.MappingEndType
	}
	column := next.Position.Column
	return next.Position.Line > colon.Position.Line &&
		(column < keyColumn || column == keyColumn && next.Type != token.SequenceEntryType)
}
