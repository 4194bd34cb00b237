package provision

import (
	"slices"

	"holdfast/internal/model"
)

// TrustKey returns the file's key that the change touches, if that says whom the system trusts or where it sends voice and events.
// Otherwise it returns "".
func (c Change) TrustKey() string {
	switch now := c.New.(type) {
	case *model.Partner:
		return Partners.Key
	case *model.Gateway:
		return Gateways.Key
	case *model.Webhook:
		return Webhooks.Key
	case *model.Recorder:
		return Recorders.Key
	case *model.System:
		old := c.Old.(*model.System)
		switch {
		case !slices.Equal(old.GetTrustedCores(), now.GetTrustedCores()):
			return "trusted_cores"
		case !old.GetIssuer().EqualVT(now.GetIssuer()):
			return "oidc"
		case !old.GetOperators().EqualVT(now.GetOperators()):
			return "operators"
		case !old.GetHandsets().EqualVT(now.GetHandsets()): // Its url and clients say where passwords and codes are sent.
			return "handsets"
		case !slices.EqualFunc(old.GetMutualAid(), now.GetMutualAid(), (*model.MutualAid).EqualVT):
			return "mutual_aid"
		}
	}
	return ""
}

// GrantsListening reports whether the change may let more people listen to recordings.
func (c Change) GrantsListening() bool {
	now, isSystem := c.New.(*model.System)
	if !isSystem {
		return false
	}
	// Another provider or claim changes who is in a group, so any change counts while some group listens.
	operators := now.GetOperators()
	isChanged := !operators.EqualVT(c.Old.(*model.System).GetOperators())
	return isChanged && slices.ContainsFunc(operators.GetGroups(), (*model.OperatorGroup).GetListen)
}
