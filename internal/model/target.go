package model

import (
	"cmp"
	"strings"
)

// maxTargets is how many of a first-to-answer call's users Target names.
const maxTargets = 5

// Target returns whom a first request asks for: a group, or users and aliases with spaces between them. It may be "".
func (m *Message) Target() string {
	listed := m.Body.GetRecipients().GetUris()
	return cmp.Or(m.Group, strings.Join(listed[:min(len(listed), maxTargets)], " "), m.Body.GetInfo().GetRequestUri())
}
