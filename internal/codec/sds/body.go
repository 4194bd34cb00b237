package sds

import "holdfast/internal/model"

// Body returns the body with which a client sends a message to a user, or else to a group (TS 24.282 9.2.2.2.1).
func Body(to string, isGroup bool, s Signalling, p Payload) *model.Body {
	parts := []*model.Part{{ContentType: SignallingType, Content: s.Bytes()}, {ContentType: PayloadType, Content: p.Bytes()}}
	if isGroup {
		return &model.Body{DataInfo: &model.Info{RequestType: ToGroup, RequestUri: to}, Others: parts}
	}
	return &model.Body{DataInfo: &model.Info{RequestType: OneToOne}, Recipients: &model.ResourceList{Uris: []string{to}}, Others: parts}
}
