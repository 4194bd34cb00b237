package body

import (
	"bytes"
	"cmp"
	"fmt"

	"holdfast/internal/model"
)

const settingsType = "application/poc-settings+xml"

// AutomaticAnswer returns the answer mode in a body's service settings (RFC 4354, TS 24.379 7.4.1), or nil if it has none.
func AutomaticAnswer(b *model.Body) (automatic *bool, _ error) {
	part := Other(b, settingsType)
	if part == nil {
		return nil, nil
	}
	err := walkXML(part.Content, "poc-settings", func(path []element) error {
		last := &path[len(path)-1]
		if len(path) != 4 || !path[2].is("am-settings") || !last.is("answer-mode") {
			return nil
		}
		mode := bytes.TrimSpace(last.text)
		automatic = new(bytes.EqualFold(mode, []byte("automatic")))
		if !*automatic && !bytes.EqualFold(mode, []byte("manual")) {
			return fmt.Errorf("answer-mode is %s, not automatic or manual", excerpt(string(mode)))
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("service settings: %w", err)
	}
	return automatic, nil
}

// Settings returns the service settings of a user's devices, with an entity for each (RFC 4354 6).
func Settings(devices []*model.Binding) *model.Part {
	doc := appendAll(nil, xmlDeclaration, `<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">`)
	for _, device := range devices {
		doc = appendEscaped(append(doc, `<entity id="`...), cmp.Or(device.Instance, device.Contact))
		doc = append(doc, `">`...)
		switch {
		case device.AutomaticAnswer == nil:
		case *device.AutomaticAnswer:
			doc = append(doc, "<am-settings><answer-mode>automatic</answer-mode></am-settings>"...)
		default:
			doc = append(doc, "<am-settings><answer-mode>manual</answer-mode></am-settings>"...)
		}
		doc = append(doc, "</entity>"...)
	}
	return &model.Part{ContentType: settingsType, Content: append(doc, "</poc-settings>"...)}
}
