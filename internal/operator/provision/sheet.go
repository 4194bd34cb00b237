package provision

import (
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strings"
	"unicode"
)

const (
	// maxTitleRows is how many rows may stand above the header.
	maxTitleRows = 20
	// These two are Excel's own.
	maxRows    = 1 << 20
	maxColumns = 1 << 14
)

// row has the number that a spreadsheet shows.
type row struct {
	number int
	cells  []string
}

func columnName(cell string) string {
	words := strings.FieldsFunc(strings.ToLower(cell), func(r rune) bool { return unicode.IsSpace(r) || r == '-' || r == '_' })
	return strings.Join(words, "_")
}

func isBlank(cell string) bool { return strings.TrimSpace(cell) == "" }

func newSheetReader(text string, separator rune) *csv.Reader {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord = separator, -1
	return reader
}

// findHeader returns the first line with a column named id, what separates its cells, and the text from there on.
func findHeader(text string) (number int, separator rune, rest string) {
	for line := range strings.Lines(text) {
		number++
		if number > maxTitleRows+1 {
			break
		}
		for _, separator := range ",;\t|" {
			cells, _ := newSheetReader(line, separator).Read() // A title need not be CSV.
			if slices.Contains(mapped(cells, columnName), "id") {
				return number, separator, text
			}
		}
		text = text[len(line):]
	}
	return 0, 0, ""
}

// readSheet returns the header, and then the rows that are not empty and do not repeat it.
func readSheet(r *report, data []byte) (rows []row) {
	if strings.HasPrefix(string(data[:min(len(data), 4)]), "PK\x03\x04") {
		r.faults.add(1, "this is a workbook: save it as CSV UTF-8")
		return nil
	}
	text, ok := decode(r, data, MaxFileSize)
	if !ok || !r.fits(countAny(text, ",;\t|")*cellCost) {
		return nil
	}
	first, separator, text := findHeader(text)
	if first == 0 {
		r.faults.add(1, "no header in the first %d rows: one row must name the columns, and one column must be id", maxTitleRows+1)
		return nil
	}
	reader := newSheetReader(text, separator)
	header, _, _ := strings.Cut(text, "\n")
	reader.TrimLeadingSpace = separator != '\t' && strings.Contains(header, string(separator)+" ") // Then it is how the file is written.
	for offset := first - 1; ; {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return rows
		}
		if syntax, ok := errors.AsType[*csv.ParseError](err); ok {
			r.faults.add(syntax.StartLine+offset, `a quotation mark is out of place: put the whole cell in quotes, and write "" for one within it`)
			return nil
		}
		line, _ := reader.FieldPos(0)
		if len(cells) > maxColumns {
			r.faults.add(line+offset, "the row has more than %d cells", maxColumns)
			return nil
		}
		if len(rows) == maxRows {
			r.faults.add(line+offset, "the sheet has more than %d rows: split it", maxRows)
			return nil
		}
		if slices.ContainsFunc(cells, func(cell string) bool { return !isBlank(cell) }) && (rows == nil || !slices.Equal(cells, rows[0].cells)) {
			rows = append(rows, row{line + offset, cells})
		}
		for _, cell := range cells {
			offset -= strings.Count(cell, "\n")
		}
	}
}
