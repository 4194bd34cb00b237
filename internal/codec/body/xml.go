package body

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"
)

const (
	maxXMLDepth    = 16
	maxXMLElements = 2048

	xmlDeclaration = `<?xml version="1.0" encoding="UTF-8"?>` + "\r\n"
)

var (
	errDoctype         = errors.New("XML with a DOCTYPE is not accepted")
	errCharset         = errors.New("the XML encoding is not UTF-8, US-ASCII or ISO-8859-1")
	errUnfinished      = errors.New("the XML ends before its root element does")
	errOutsideRoot     = errors.New("the XML has content outside its root element")
	errXMLTooDeep      = fmt.Errorf("the XML is nested more than %d deep", maxXMLDepth)
	errTooManyElements = fmt.Errorf("the XML has more than %d elements", maxXMLElements)
)

// element is an XML element that is open. Names match without their namespace,
// which real clients leave out or get wrong.
type element struct {
	xml.StartElement
	text []byte // Its own, without that of its children. Valid during a visit only.
}

func (e *element) is(name string) bool { return strings.EqualFold(e.Name.Local, name) }

func (e *element) attribute(name string) string {
	for _, a := range e.Attr {
		if a.Name.Space != "xmlns" && strings.EqualFold(a.Name.Local, name) {
			return strings.TrimSpace(a.Value)
		}
	}
	return ""
}

// walkXML calls visit at the end of each element, with the path from the root to it.
func walkXML(data []byte, root string, visit func(path []element) error) error {
	tokens := xml.NewDecoder(bytes.NewReader(bytes.TrimPrefix(data, []byte("\ufeff"))))
	tokens.CharsetReader = toUTF8
	w := xmlWalk{root: root, visit: visit, path: make([]element, 0, 4)}
	for {
		token, err := tokens.RawToken()
		switch {
		case errors.Is(err, io.EOF) && w.elements > 0 && len(w.path) == 0:
			return nil
		case errors.Is(err, io.EOF):
			return errUnfinished
		case errors.Is(err, errCharset):
			return errCharset
		case err != nil:
			return errors.New(excerpt(strings.Replace(err.Error(), "syntax error on ", "", 1)))
		}
		if err := w.step(token); err != nil {
			return err
		}
	}
}

type xmlWalk struct {
	root     string
	visit    func(path []element) error
	path     []element
	text     []byte // The texts of the path, one after another.
	elements int
}

func (w *xmlWalk) step(token xml.Token) error {
	switch token := token.(type) {
	case xml.StartElement:
		return w.open(element{StartElement: token})
	case xml.EndElement:
		return w.close(token.Name)
	case xml.CharData:
		return w.addText(token)
	case xml.Directive:
		return errDoctype
	}
	return nil
}

func (w *xmlWalk) open(e element) error {
	w.elements++
	switch {
	case w.elements == 1 && !e.is(w.root):
		return fmt.Errorf("the XML root is %s, not %s", excerpt(e.Name.Local), w.root)
	case w.elements > 1 && len(w.path) == 0:
		return errOutsideRoot
	case w.elements > maxXMLElements:
		return errTooManyElements
	case len(w.path) == maxXMLDepth:
		return errXMLTooDeep
	}
	w.path = append(w.path, e)
	return nil
}

func (w *xmlWalk) addText(text []byte) error {
	if len(w.path) == 0 {
		if len(bytes.TrimSpace(text)) > 0 {
			return errOutsideRoot
		}
		return nil
	}
	e := &w.path[len(w.path)-1]
	start := len(w.text) - len(e.text)
	w.text = append(w.text, text...)
	e.text = w.text[start:]
	return nil
}

func (w *xmlWalk) close(name xml.Name) error {
	last := len(w.path) - 1
	if last < 0 || w.path[last].Name != name {
		return fmt.Errorf("the XML end tag %s does not match a start tag", excerpt(name.Local))
	}
	err := w.visit(w.path)
	w.text = w.text[:len(w.text)-len(w.path[last].text)]
	w.path = w.path[:last]
	return err
}

func toUTF8(charset string, input io.Reader) (io.Reader, error) {
	switch strings.ToLower(charset) {
	case "utf8", "us-ascii", "ascii":
		return input, nil
	case "iso-8859-1", "latin1":
		latin1, err := io.ReadAll(input)
		var text bytes.Buffer
		for _, b := range latin1 {
			text.WriteRune(rune(b))
		}
		return &text, err
	}
	return nil, errCharset
}

// appendEscaped appends s as the text of an element or the value of an attribute.
func appendEscaped(dst []byte, s string) []byte {
	special := func(r rune) bool { return !printable(r) || r == '<' || r == '>' || r == '&' || r == '"' }
	if !strings.ContainsFunc(s, special) {
		return append(dst, s...)
	}
	escaped := bytes.NewBuffer(dst)
	_ = xml.EscapeText(escaped, []byte(s)) // A Buffer takes every write.
	return escaped.Bytes()
}
