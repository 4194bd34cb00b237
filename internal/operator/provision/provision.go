// Package provision reads the file that describes a system: its roles, users, groups
// and aliases. It reports every fault at once, each with its line, and never repeats
// a password. docs/provisioning.md describes the format.
//
// A file becomes a tree of nodes (yaml*.go), from which readSystem makes the
// records. A change to a running system is an [Edit], which is read as part of a file, and
// so has all the same checks. An [Entry] is the way back, for exports, the API and [Diff].
package provision

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/internal/platform/pace"
)

// Fault is one thing that is wrong with a file.
type Fault struct {
	Line   int // 0 if the fault is with something that the file leaves as it is.
	Reason string
}

// Error is all the faults of a file, in the order of their lines.
type Error struct {
	File   string
	Faults []Fault
	sheet  string // The file's users_file.
}

// Error gives one line of "file:line: reason" for each fault.
func (e *Error) Error() string { return strings.Join(describe(e.File, e.sheet, e.Faults), "\n") }

func describe(file, sheet string, faults []Fault) (lines []string) {
	for _, f := range faults {
		switch {
		case f.Line > sheetLines:
			lines = append(lines, fmt.Sprintf("%s:%d: %s", sheet, f.Line-sheetLines, f.Reason))
		case file == "":
			lines = append(lines, f.Reason)
		case f.Line == 0:
			lines = append(lines, file+": "+f.Reason)
		default:
			lines = append(lines, fmt.Sprintf("%s:%d: %s", file, f.Line, f.Reason))
		}
	}
	return lines
}

// Load reads a file and parses it.
func Load(path string) (p *model.Provisioning, warnings []string, err error) {
	data, err := ReadFile(path)
	if err != nil {
		return nil, nil, err
	}
	return Parse(path, data)
}

// ReadFile reads a provisioning file or a sheet, unless it is too large.
func ReadFile(path string) ([]byte, error) { return readFile(path, MaxFileSize) }

// ReadLargeFile is ReadFile for [LargeFile].
func ReadLargeFile(path string) ([]byte, error) { return readFile(path, MaxLargeFileSize) }

func readFile(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if len(data) > limit {
		return nil, &Error{File: path, Faults: []Fault{{Reason: tooLarge(limit)}}}
	}
	return data, err
}

// Parse checks the content of a file and fills in its defaults. Any error is an
// *Error. Warnings have the form of its lines, and name is the file in both.
// The files of areas and partners are found beside it.
func Parse(name string, data []byte) (p *model.Provisioning, warnings []string, err error) {
	next, warnings, err := file(name, data, MaxFileSize, filesBeside(name), true)(&Running{Users: noUsers{}})
	if err != nil {
		return nil, warnings, err
	}
	return next.Provisioning, warnings, nil
}

func newReport() *report { return &report{faults: faultSet{}, warnings: faultSet{}} }

func (r *report) result(name string, next *Edited) (_ *Edited, warnings []string, _ error) {
	warnings = describe(name, r.sheet, r.warnings.sorted())
	if len(r.faults) > 0 {
		return nil, warnings, &Error{File: name, Faults: r.faults.sorted(), sheet: r.sheet}
	}
	return next, warnings, nil
}

type report struct {
	faults, warnings faultSet
	sheet            string
}

// faultSet is a set, because YAML aliases have one line read many times.
type faultSet map[Fault]struct{}

func (f faultSet) add(line int, format string, args ...any) {
	if f.isFull() {
		return
	}
	f[Fault{line, fmt.Sprintf(format, args...)}] = struct{}{}
	if f.isFull() {
		f[Fault{Reason: fmt.Sprintf("only the first %d that were found are listed", maxFaults)}] = struct{}{}
	}
}

// maxFaults ends the check of a file in which everything is wrong, whose faults would take many times its own size.
const maxFaults = 10_000

func (f faultSet) has(reason string) bool {
	_, found := f[Fault{Reason: reason}]
	return found
}

func (f faultSet) isFull() bool { return len(f) >= maxFaults }

func (f faultSet) sorted() []Fault {
	return slices.SortedFunc(maps.Keys(f), func(a, b Fault) int {
		return cmp.Or(cmp.Compare(a.Line, b.Line), cmp.Compare(a.Reason, b.Reason))
	})
}

// system is the result so far, and the names that later parts of the file may refer to.
type system struct {
	*model.Provisioning
	unchanged *unchanged
	owners    map[string]owner // By identity. It lacks the unchanged users: see ownerOf.
	roleNames []string         // Sorted.
	partners  map[string]int   // The line of each domain.
	shapes    shapes
	pacer     pace.Pacer
}

// readSystem reads each part after those that it refers to, whatever their order in the file.
func readSystem(root field, files opener, rest *unchanged) *model.Provisioning {
	top, ok := root.withoutExtensions().mapping(
		"domain", "settings", "trusted_cores", "roles", "users", "groups", "aliases", "partners", "gateways", "webhooks", "recorders", "oidc",
		usersFileKey, "operators", "mutual_aid")
	if !ok {
		return nil
	}
	if !root.fits(entryCost * (len(top.get("users").items) + len(top.get("groups").items))) {
		return nil
	}
	s := &system{
		Provisioning: &model.Provisioning{System: &model.System{Domain: readDomain(top.require("domain"))}},
		unchanged:    rest,
		owners:       make(map[string]owner, len(top.get("users").items)),
		partners:     map[string]int{},
		shapes:       shapes{files: files},
	}
	s.readSettings(top.get("settings"))
	s.readTrustedCores(top.get("trusted_cores"))
	s.claimUnchanged(top)
	s.readRoles(top.get("roles"))
	s.readPartners(top.get("partners"))
	s.readGateways(top.get("gateways"))
	s.refuseTrustedGateways(root.report)
	s.readWebhooks(top.get("webhooks"))
	s.readRecorders(top.get("recorders"))
	s.readIssuer(top.get("oidc"))
	s.readOperators(top.get("operators"))
	s.readMutualAid(top.get("mutual_aid"))
	users := s.readUsers(top.get("users"))
	s.readGroups(top.get("groups"))
	s.readAliases(top.get("aliases"))
	s.readMayCall(users)
	s.readEmergencyGroups(users)
	s.readCredentials(users)
	s.addUnchanged(root.report)
	s.warnOfIdleEmergencyGroups(users, root.report)
	return s.Provisioning
}

func readDomain(f field) string {
	text, ok := f.text()
	if domain := strings.ToLower(text); uri.ValidHost(domain) {
		return domain
	}
	if ok {
		f.fault("%s is not a host name: write one like mcptt.example.org", quote(text))
	}
	return ""
}
