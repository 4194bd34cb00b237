package body

import (
	"bytes"
	"fmt"

	"holdfast/internal/model"
)

// AutomaticAnswer returns the answer mode in a body's service settings (RFC 4354, TS 24.379 7.4.1), or nil if it has none.
func AutomaticAnswer(b *model.Body) (automatic *bool, _ error) {
	part := Other(b, "application/poc-settings+xml")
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
