package provision

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"holdfast/internal/model"
)

// An Edit returns what a running system would become, with the checks of a file. It changes nothing
// of current, whose lists are sorted, and may be called again. Faults are an *Error.
type Edit func(current *model.Provisioning) (next *model.Provisioning, warnings []string, err error)

// ErrMissing says that there is nothing to change or delete.
var ErrMissing = errors.New("there is no")

// File adds and replaces what a provisioning file describes. With prune, all else goes.
// The files that it names come from attachments, and never from the disk.
func File(name string, data []byte, attachments map[string][]byte, prune bool) Edit {
	return file(name, data, attachedFiles(attachments), prune)
}

func file(name string, data []byte, files opener, prune bool) Edit {
	syntax := newReport()
	root := readYAML(syntax, data)
	return func(current *model.Provisioning) (*model.Provisioning, []string, error) {
		r := &report{maps.Clone(syntax.faults), maps.Clone(syntax.warnings)}
		switch {
		case root == nil:
			return r.result(name, nil)
		case prune || root.kind != mappingKind:
			unchanged := &model.Provisioning{System: &model.System{Domain: current.System.GetDomain()}}
			return r.result(name, readSystem(field{r, "the file", root}, files, unchanged))
		}
		return r.result(name, merge(r, root, files, current))
	}
}

// merge reads a document that tells only part of a system.
func merge(r *report, document *node, files opener, current *model.Provisioning) *model.Provisioning {
	top := mapping{field{r, "the file", overlay(treeOf(describeSystem(current.System), 1), document)}}
	roles := map[string]bool{}
	for _, p := range top.get("roles").pairs {
		roles[p.key] = true
	}
	partners := except(current.System.Partners, (*model.Partner).GetDomain, Partners.idsIn(top))
	gateways := except(current.System.Gateways, (*model.Gateway).GetName, Gateways.idsIn(top))
	return readSystem(top.field, files, &model.Provisioning{
		System:  &model.System{Domain: current.System.Domain, Partners: partners, Gateways: gateways},
		Roles:   except(current.Roles, (*model.Role).GetName, roles),
		Users:   except(current.Users, (*model.User).GetId, Users.idsIn(top)),
		Groups:  except(current.Groups, (*model.Group).GetId, Groups.idsIn(top)),
		Aliases: except(current.Aliases, (*model.Alias).GetId, Aliases.idsIn(top)),
	})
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
	return func(current *model.Provisioning) (*model.Provisioning, []string, error) {
		r := newReport()
		switch {
		case backup.System == nil:
			r.faults.add(0, "the backup is of a cluster that was not provisioned")
		case backup.System.Domain != current.System.Domain:
			r.faults.add(0, "the backup is of %s, and this cluster serves %s: restore it with --into-data, as a new cluster", backup.System.Domain,
				current.System.Domain)
		}
		return r.result("", backup)
	}
}
