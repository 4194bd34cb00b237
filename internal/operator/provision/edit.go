package provision

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"holdfast/internal/model"
)

// An Edit returns what a running system would become, with the checks of a file. It may be called again. Faults are an *Error.
type Edit func(current *Running) (next *Edited, warnings []string, err error)

// ErrMissing says that there is nothing to change or delete.
var ErrMissing = errors.New("there is no")

// File adds and replaces what a provisioning file describes. With prune, all else goes.
// The files that it names come from attachments, and never from the disk.
func File(name string, data []byte, attachments map[string][]byte, prune bool) Edit {
	return file(name, data, MaxFileSize, attachedFiles(attachments), prune)
}

// LargeFile is File for a change that is stored in parts, whose file may have MaxLargeFileSize bytes.
func LargeFile(name string, data []byte, attachments map[string][]byte, prune bool) Edit {
	return file(name, data, MaxLargeFileSize, attachedFiles(attachments), prune)
}

func file(name string, data []byte, limit int, files opener, prune bool) Edit {
	syntax := newReport()
	// A node makes one edit at a time. So if it is the edit that parses, two large files are never parsed together.
	parse := sync.OnceValue(func() *node { return readYAML(syntax, data, limit) })
	return func(current *Running) (*Edited, []string, error) {
		root := parse()
		r := &report{faults: maps.Clone(syntax.faults), warnings: maps.Clone(syntax.warnings)}
		if root == nil {
			return r.result(name, nil)
		}
		root, wishes, ok := withUsersFile(r, root, files, current)
		if !ok {
			return r.result(name, nil)
		}
		next := &Edited{Pruned: true}
		if prune || root.kind != mappingKind {
			next.Provisioning = readSystem(field{r, "the file", root}, files, nothingOf(current))
		} else {
			next = merge(r, root, files, &unchanged{Running: *current})
		}
		changeMemberships(current, next.Provisioning, wishes)
		return r.result(name, next)
	}
}

// merge reads a document that tells only part of a system. It takes what the document replaces out of rest.
func merge(r *report, document *node, files opener, rest *unchanged) *Edited {
	top := mapping{field{r, "the file", overlay(treeOf(describeSystem(rest.System), 1), document)}}
	rest.before = rest.Running
	roles := map[string]bool{}
	for _, p := range top.get("roles").pairs {
		roles[p.key] = true
	}
	rest.System = &model.System{
		Domain:    rest.System.Domain,
		Partners:  except(rest.System.Partners, (*model.Partner).GetDomain, Partners.idsIn(top)),
		Gateways:  except(rest.System.Gateways, (*model.Gateway).GetName, Gateways.idsIn(top)),
		Webhooks:  except(rest.System.Webhooks, (*model.Webhook).GetName, Webhooks.idsIn(top)),
		Recorders: except(rest.System.Recorders, (*model.Recorder).GetName, Recorders.idsIn(top)),
	}
	rest.Roles = except(rest.Roles, (*model.Role).GetName, roles)
	rest.Groups = except(rest.Groups, (*model.Group).GetId, Groups.idsIn(top))
	rest.Aliases = except(rest.Aliases, (*model.Alias).GetId, Aliases.idsIn(top))
	if rest.replacedUsers == nil {
		rest.replacedUsers = Users.idsIn(top)
	}
	return &Edited{Provisioning: readSystem(top.field, files, rest)}
}

// overlay returns a mapping with the keys of both. Those of over win.
func overlay(under, over *node) *node {
	n := *over
	n.pairs = slices.Clip(n.pairs)
	for _, p := range under.pairs {
		if !slices.ContainsFunc(over.pairs, func(q pair) bool { return q.key == p.key }) {
			n.pairs = append(n.pairs, p)
		}
	}
	return &n
}

func except[T any](records []T, id func(T) string, ids map[string]bool) []T {
	return slices.DeleteFunc(slices.Clone(records), func(r T) bool { return ids[id(r)] })
}

func find[T any](sorted []T, id func(T) string, wanted string) (record T) {
	if i, found := slices.BinarySearchFunc(sorted, wanted, func(r T, s string) int { return strings.Compare(id(r), s) }); found {
		return sorted[i]
	}
	return record
}

// Restore puts back all that a backup of the same system had.
func Restore(backup *model.Provisioning) Edit {
	return func(current *Running) (*Edited, []string, error) {
		r := newReport()
		switch {
		case backup.System == nil:
			r.faults.add(0, "the backup is of a cluster that was not provisioned")
		case backup.System.Domain != current.System.Domain:
			r.faults.add(0, "the backup is of %s, and this cluster serves %s: restore it with --into-data, as a new cluster", backup.System.Domain,
				current.System.Domain)
		}
		return r.result("", &Edited{Provisioning: backup, Pruned: true})
	}
}
