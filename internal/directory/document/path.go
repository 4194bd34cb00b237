package document

import (
	"net/url"
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
)

// Root is the path of the XCAP root (RFC 4825 6.1).
const Root = "/xcap-root/"

// Kind is an application usage.
type Kind int

// The kinds. GroupKeys is known only so that its refusal can say why.
const (
	Unknown Kind = iota
	InitialConfiguration
	UEConfiguration
	UserProfile
	ServiceConfiguration
	Group
	GroupKeys
)

type usage struct {
	auid, contentType string
	tree              string // users or global.
	name              string // The name of the document in a folder.
}

var usages = [...]usage{
	InitialConfiguration: {"org.3gpp.mcptt.ue-init-config", "application/vnd.3gpp.mcptt-ue-init-config+xml", "users", "ue-init-config.xml"},
	UEConfiguration:      {"org.3gpp.mcptt.ue-config", "application/vnd.3gpp.mcptt-ue-config+xml", "users", "ue-config.xml"},
	UserProfile:          {"org.3gpp.mcptt.user-profile", "application/vnd.3gpp.mcptt-user-profile+xml", "users", "mcptt-user-profile-1.xml"},
	ServiceConfiguration: {"org.3gpp.mcptt.service-config", "application/vnd.3gpp.mcptt-service-config+xml", "global", "service-config.xml"},
	Group:                {"org.openmobilealliance.groups", "application/vnd.oma.poc.groups+xml", "global", ""},
	GroupKeys:            {auid: "org.3gpp.MCPTT-GKTP"},
}

// ContentType returns the media type of the kind's documents.
func (k Kind) ContentType() string { return usages[k].contentType }

// mcopDevice is what the MCOP handset writes in place of its own ID, and of its user's in the path of the UE configuration.
const mcopDevice = "mcptt_UE_id"

// maxPath is in bytes. It holds two identities of the greatest length, with every byte escaped.
const maxPath = 2048

// Path is a document selector (RFC 4825 6.2), or that of a folder. Its zero value names nothing.
type Path struct {
	Kind Kind
	// Owner is the user, the device or the group. It is "" in the service configuration, and in a folder above the owners.
	Owner  string
	Folder bool
	// Text is how the client wrote it, from the root on. A client knows its documents by that spelling.
	Text string
}

// ParsePath reads a path under the root, a path that begins with the root, or a whole URL.
// Identities may be escaped or not. Clients differ in a document's name, so any will do.
func ParsePath(text string) Path {
	if at := strings.LastIndex(text, Root); at >= 0 {
		text = text[at+len(Root):]
	}
	text = strings.TrimLeft(text, "/")
	segments := strings.FieldsFunc(text, func(r rune) bool { return r == '/' })
	if len(segments) == 0 || len(text) > maxPath {
		return Path{}
	}
	kind := Kind(max(0, slices.IndexFunc(usages[:], func(u usage) bool { return strings.EqualFold(u.auid, segments[0]) })))
	p := Path{Kind: kind, Folder: strings.HasSuffix(text, "/"), Text: text}
	if kind == GroupKeys {
		return p
	}
	segments = segments[1:]
	if kind == Unknown || len(segments) > 0 && segments[0] != usages[kind].tree {
		return Path{}
	}
	// After the tree come the owner and the name, except that a group is its own name, in a folder that is the same for all.
	depth, ownerAt := 3, 1
	switch kind {
	case ServiceConfiguration:
		depth, ownerAt = 2, 2
	case Group:
		ownerAt = 2
		if len(segments) > 1 && segments[1] != "byGroupID" && segments[1] != "byGroup" {
			return Path{}
		}
	}
	if p.Folder && len(segments) >= depth || !p.Folder && len(segments) != depth {
		return Path{}
	}
	if ownerAt < len(segments) {
		p.Owner = ownerIn(segments[ownerAt])
	}
	return p
}

// ownerIn leaves what is no identity as it is, so that it matches nobody.
func ownerIn(segment string) string {
	text, err := url.PathUnescape(segment)
	if err != nil {
		return segment
	}
	if strings.TrimPrefix(text, "sip:") == mcopDevice {
		return mcopDevice
	}
	id, err := uri.Canonical(text)
	if err != nil {
		return text
	}
	return id
}

// PathOf returns the standard's path of a document. The owner of the service configuration does not matter.
func PathOf(kind Kind, owner string) string {
	u := usages[kind]
	switch kind {
	case ServiceConfiguration:
		return u.auid + "/global/" + u.name
	case Group:
		return u.auid + "/global/byGroupID/" + url.PathEscape(owner)
	}
	return u.auid + "/users/" + url.PathEscape(owner) + "/" + u.name
}

// inFolder returns the path of a document in this folder. It keeps the client's spelling where the folder is the document's own.
func (p Path) inFolder(owner string) string {
	switch {
	case p.Kind == Group && strings.Contains(p.Text, "/byGroup"):
		return p.Text + url.PathEscape(owner)
	case p.Owner != "":
		return p.Text + usages[p.Kind].name
	}
	return PathOf(p.Kind, owner)
}
