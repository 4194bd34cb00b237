package fsm

import (
	"strings"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// A subscription to the service settings of a user's devices (TS 24.379 7.3.6).

func asksForSettings(req *model.Message) bool {
	event, _, _ := strings.Cut(req.Event, ";")
	return event == "poc-settings"
}

// settings returns the document, and what its reader then knows. The settings have no version, so that is the document itself.
func (w *subscription) settings() (parts []*model.Part, known []string) {
	doc := body.Settings(w.calls.env.Devices(w.User))
	return []*model.Part{doc}, []string{string(doc.Content)}
}
