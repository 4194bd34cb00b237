package document

import (
	"bytes"
	"encoding/xml"
	"strconv"
)

const commonPolicy = "urn:ietf:params:xml:ns:common-policy"

// writer writes XML in the order in which it is called, which the schemas prescribe.
// Attributes are names and values in turn. Only values and texts are escaped.
type writer struct {
	bytes.Buffer
	open []string
}

func newWriter(root string, attributes ...string) *writer {
	w := &writer{}
	w.Grow(2048)
	w.WriteString(xml.Header)
	w.begin(root, attributes...)
	return w
}

func (w *writer) escape(text string) { _ = xml.EscapeText(w, []byte(text)) } // A Buffer takes every write.

func (w *writer) tag(name string, attributes []string, end string) {
	w.WriteByte('<')
	w.WriteString(name)
	for i := 0; i < len(attributes); i += 2 {
		w.WriteString(" " + attributes[i] + `="`)
		w.escape(attributes[i+1])
		w.WriteByte('"')
	}
	w.WriteString(end)
}

func (w *writer) begin(name string, attributes ...string) {
	w.tag(name, attributes, ">")
	w.open = append(w.open, name)
}

func (w *writer) end() {
	last := len(w.open) - 1
	w.WriteString("</")
	w.WriteString(w.open[last])
	w.WriteByte('>')
	w.open = w.open[:last]
}

// within writes an element, and has content write what is in it.
func (w *writer) within(name string, content func(), attributes ...string) {
	w.begin(name, attributes...)
	content()
	w.end()
}

func (w *writer) empty(name string, attributes ...string) { w.tag(name, attributes, "/>") }

func (w *writer) text(name, text string) {
	w.begin(name)
	w.escape(text)
	w.end()
}

func (w *writer) textIfAny(name, text string) {
	if text != "" {
		w.text(name, text)
	}
}

func (w *writer) boolean(name string, value bool) { w.text(name, strconv.FormatBool(value)) }
func (w *writer) number(name string, value uint32) {
	w.text(name, strconv.FormatUint(uint64(value), 10))
}

// duration leaves the element out for 0, which stands for never.
func (w *writer) duration(name string, milliseconds int64) {
	if milliseconds != 0 {
		w.text(name, "PT"+strconv.FormatFloat(float64(milliseconds)/1000, 'f', -1, 64)+"S")
	}
}

// finish ends all elements that are open.
func (w *writer) finish() []byte {
	for len(w.open) > 0 {
		w.end()
	}
	w.WriteByte('\n')
	return w.Bytes()
}
