package provision

import (
	"fmt"
	"slices"
	"strings"
)

// A file's aliases and groups name users, and a sheet's users name roles and groups. So on an empty system neither
// can come first, and users_file has both read as one.

const usersFileKey = "users_file"

// sheetLines is added to the number of such a sheet's row, to tell it from a line of the file. No file has as many lines.
const sheetLines = MaxLargeFileSize + 1

// nameLine words a line for a fault that refers to another.
func nameLine(line int) string {
	if line > sheetLines {
		return fmt.Sprintf("row %d of the sheet", line-sheetLines)
	}
	return fmt.Sprint("line ", line)
}

// withUsersFile returns the document with the sheet's rows among its users.
func withUsersFile(r *report, document *node, files opener, current *Running) (_ *node, _ []memberships, ok bool) {
	top := mapping{field{r, "the file", document}}
	name, isNamed := top.get(usersFileKey).text()
	if !isNamed || !top.get(Users.Key).empty() && !top.get(Users.Key).is(listKind) {
		return document, nil, true
	}
	path, data, err := files(name)
	if err != nil {
		top.get(usersFileKey).fault("%s: %v", path, err)
		return nil, nil, false
	}
	domain := current.System.GetDomain()
	if domain == "" {
		domain = strings.ToLower(top.get("domain").node.text)
	}
	r.sheet = path
	own := newReport()
	users, wishes, ok := readUsersSheet(own, data, current, domain, func(string) {})
	for f := range own.faults {
		r.faults.add(sheetLines+max(f.Line, 1), "%s", f.Reason)
	}
	for f := range own.warnings {
		r.warnings.add(sheetLines+f.Line, "%s", f.Reason)
	}
	for _, user := range users {
		user.moveToSheet()
	}
	for i := range wishes {
		wishes[i].cells.report = r
		wishes[i].cells.moveToSheet()
	}
	all := treeOf(slices.Concat(top.get(Users.Key).items, users), document.line)
	return overlay(document, &node{kind: mappingKind, line: document.line, pairs: []pair{{Users.Key, document.line, all}}}), wishes, ok
}

func (n *node) moveToSheet() {
	n.line += sheetLines
	for _, item := range n.items {
		item.moveToSheet()
	}
	for i, p := range n.pairs {
		n.pairs[i].line += sheetLines
		p.value.moveToSheet()
	}
}
