package provision

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"holdfast/internal/platform/pace"
)

// progressStep is how many rows pass between two reports.
const progressStep = 10_000

var columns = slices.Concat(userKeys, membershipColumns)

// firstColumns are those that the first release knows.
var firstColumns = []string{
	"id", "public_identity", "name", "role", "disabled", "password", "password_digest", "may_call", "private_call_device", joinColumn,
}

// LaterColumns names the columns of a sheet that the first release lacks. A sheet that cannot be read has none.
func LaterColumns(data []byte) []string {
	text, _ := decode(newReport(), data, MaxFileSize)
	_, separator, text := findHeader(text)
	cells, _ := newSheetReader(text, separator).Read()
	isLater := func(name string) bool { return slices.Contains(columns, name) && !slices.Contains(firstColumns, name) }
	return slices.DeleteFunc(mapped(cells, columnName), func(name string) bool { return !isLater(name) })
}

// ImportUsers adds and changes users from a spreadsheet's CSV. What has no column stays as it is, and so does
// a password whose cell is empty. A fault's line is its row.
func ImportUsers(name string, data []byte, progress func(string)) Edit {
	return func(current *Running) (*Edited, []string, error) {
		r := newReport()
		users, wishes, ok := readUsersSheet(r, data, current, current.System.GetDomain(), progress)
		if !ok {
			return r.result(name, nil)
		}
		progress("checking them")
		next := merge(r, treeOf(Entry{{Users.Key, users}}, 1), attachedFiles(nil), &unchanged{Running: *current})
		changeMemberships(current, next.Provisioning, wishes)
		return r.result(name, next)
	}
}

// readUsersSheet returns an entry for each row, and what the rows say of groups. It reports whether the entries are worth checking.
func readUsersSheet(
	r *report, data []byte, current *Running, domain string, progress func(string),
) (users []*node, wishes []memberships, ok bool) {
	rows := readSheet(r, data)
	if rows == nil {
		return nil, nil, false
	}
	header, rows := readHeader(r, rows[0]), rows[1:]
	if len(r.faults) > 0 {
		return nil, nil, false
	}
	var pacer pace.Pacer
	for i, row := range rows {
		pacer.Step()
		if !r.mayGoOn(i) {
			return nil, nil, false
		}
		entry := readRow(r, header, row)
		expandNames(entry, domain)
		id := Users.idOf(entry)
		if id == "" { // Reported now, so that a sheet that is all wrong is given up early.
			mapping{field{r, "a user", entry}}.require("id").identity()
		}
		checkRowWithin(r, current.Agency, entry)
		if wish, has := takeMemberships(r, id, entry); has {
			wishes = append(wishes, wish)
		}
		if old := current.editableUser(id); old != nil {
			entry = keepPassword(r, overlay(treeOf(DescribeUser(old), row.number), entry), old)
		}
		entry.pairs = slices.DeleteFunc(entry.pairs, func(p pair) bool { return p.value.kind == emptyKind })
		users = append(users, entry)
		if done := i + 1; done%progressStep == 0 || done == len(rows) {
			progress(fmt.Sprintf("read %d of %d rows", done, len(rows)))
		}
	}
	return users, wishes, true
}

// readHeader gives "" for a column with no name.
func readHeader(r *report, header row) []string {
	names := mapped(header.cells, columnName)
	for i, name := range names {
		switch {
		case name == "":
		case !slices.Contains(columns, name) && closest(name, columns) == "":
			r.warnings.add(header.number, "the column %s is ignored%s", quote(name), suggest(name, columns))
		case !slices.Contains(columns, name): // Probably a slip, and to ignore it could leave a radio enabled.
			r.faults.add(header.number, "the column %s is unknown%s", quote(name), suggest(name, columns))
		case slices.Index(names, name) < i:
			r.faults.add(header.number, "two columns are named %s", name)
		}
	}
	return names
}

// rounded is how a spreadsheet saves a long number, or text that it took for one.
var rounded = regexp.MustCompile(`^\d([.,]\d+)?E\+\d+$`)

func readRow(r *report, header []string, row row) *node {
	entry := &node{kind: mappingKind, line: row.number}
	for i := range max(len(header), len(row.cells)) {
		var key, cell string
		if i < len(header) {
			key = header[i]
		}
		if i < len(row.cells) {
			cell = row.cells[i]
		}
		text := strings.TrimSpace(cell)
		var value any = text
		switch secret := strings.HasPrefix(key, "password"); {
		case text == "" && (key == "" || secret), key != "" && !slices.Contains(columns, key):
			continue
		case key == "":
			r.faults.add(row.number, "column %d has a value and no name: name it, or put a cell that holds the separator in quotes", i+1)
			continue
		case text == "":
			value = nil
		case key == "password" && text != cell:
			r.faults.add(row.number, "password: it begins or ends with a space, which may or may not be meant: remove it")
		case secret && rounded.MatchString(text):
			r.faults.add(row.number, "%s: the spreadsheet has turned it into a rounded number: format the column as text, and enter it again", key)
		case key == "disabled" && (text == "0" || text == "1"):
			value = text == "1"
		case key == "may_call" || key == "phone_callers" || slices.Contains(membershipColumns, key):
			if !r.fits(len(text) / 2 * valueCost) {
				continue
			}
			value = strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;|", r) })
		}
		entry.pairs = append(entry.pairs, pair{key, row.number, treeOf(value, row.number)})
	}
	return entry
}
