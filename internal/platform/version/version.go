// Package version names the source that a program was built from.
package version

import (
	"cmp"
	"runtime/debug"
	"strings"
)

// The Makefile has the linker set these.
var version, commit string

// archived is filled in by git archive: see .gitattributes.
const archived = "$Format:%H$"

// Build is a version and its commit. The commit ends in "-modified" if the source differed from it.
type Build struct{ Version, Commit string }

// Current asks the linker's variables, then the go command's stamp, and then the source archive.
func Current() Build {
	exported := archived
	if strings.HasPrefix(exported, "$") {
		exported = ""
	}
	return Build{cmp.Or(version, "unreleased"), cmp.Or(commit, stamped(), exported, "unknown")}
}

func stamped() string {
	var revision, suffix string
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, s := range info.Settings {
			if s.Key == "vcs.revision" {
				revision = s.Value
			} else if s.Key == "vcs.modified" && s.Value == "true" {
				suffix = "-modified"
			}
		}
	}
	if revision == "" {
		return ""
	}
	return revision + suffix
}
