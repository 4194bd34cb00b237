package body

import (
	"fmt"
	"strconv"

	"holdfast/internal/model"
)

// conferenceFormat says who is in a call (RFC 4575, TS 24.379 6.3.3.4).
var conferenceFormat = format{
	name:        "conference state",
	contentType: "application/conference-info+xml",
	present:     func(b *model.Body) bool { return b.Conference != nil },
	decode:      decodeConference,
	encode:      encodeConference,
}

func decodeConference(b *model.Body, data []byte) error {
	c := &model.Conference{}
	b.Conference = c
	err := walkXML(data, "conference-info", func(path []element) error {
		switch e := &path[len(path)-1]; {
		case len(path) == 1:
			version, _ := strconv.ParseUint(e.attribute("version"), 10, 32)
			c.Entity, c.Version, c.Partial = e.attribute("entity"), uint32(version), e.attribute("state") == "partial"
		case e.is("user") && e.attribute("state") == "deleted":
			c.Departed = append(c.Departed, e.attribute("entity"))
		case e.is("user"):
			c.Connected = append(c.Connected, e.attribute("entity"))
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("conference state: %w", err)
	}
	return nil
}

func encodeConference(dst []byte, b *model.Body) []byte {
	c, state := b.Conference, "full"
	if c.Partial {
		state = "partial"
	}
	dst = append(dst, xmlDeclaration+`<conference-info xmlns="urn:ietf:params:xml:ns:conference-info" entity="`...)
	dst = fmt.Appendf(appendEscaped(dst, c.Entity), `" state="%s" version="%d"><users state="%[1]s">`, state, c.Version)
	for _, user := range c.Connected {
		dst = append(appendEscaped(append(dst, `<user entity="`...), user), `"><endpoint entity="`...)
		dst = append(appendEscaped(dst, user), `"><status>connected</status></endpoint></user>`...)
	}
	for _, user := range c.Departed {
		dst = append(appendEscaped(append(dst, `<user entity="`...), user), `" state="deleted"/>`...)
	}
	return append(dst, "</users></conference-info>"...)
}
