package body

import (
	"strings"

	"holdfast/internal/model"
)

// An ad hoc group's emergency and alert have elements of their own (TS 24.379 annex F.1). They are read into the same fields
// as any other group's, so that no rule about distress can miss them.

// adHocParams go inside anyExt. They are written beside the usual elements, so a radio of an earlier release sounds its alarm too.
func adHocParams(i *model.Info) [4]infoParam {
	return [...]infoParam{
		{"adhoc-emergency-ind", plain, nil, &i.Emergency},
		{"adhoc-alert-ind", plain, nil, &i.Alert},
		{"adhoc-emergency-ind-rcvd", plain, nil, &i.EmergencyReceived},
		{"adhoc-alert-ind-rcvd", plain, nil, &i.AlertReceived},
	}
}

// setAdHoc takes the value of an element, if that is one of the adHocParams.
func setAdHoc(i *model.Info, e *element, value []byte) error {
	for _, p := range adHocParams(i) {
		if e.is(p.name) && len(value) > 0 {
			i.AdHoc = true
			return p.set(value)
		}
	}
	return nil
}

// cutFreeText shortens the two values that a user may type. To refuse the body for their length would lose its alarm.
func cutFreeText(e *element, value []byte) []byte {
	if len(value) <= maxInfoValue || !e.is("adhoc-additional-information") && !e.is("call-participants-criterias") {
		return value
	}
	return []byte(strings.TrimSpace(strings.ToValidUTF8(string(value[:maxInfoValue]), "")))
}
