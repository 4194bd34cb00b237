package body

import (
	"errors"
	"fmt"

	"holdfast/internal/model"
)

const (
	maxRecipients = 256
	// maxRecipientURI is in bytes. The URI of a REFER carries a whole body.
	maxRecipientURI = 8 << 10
)

// resourceListFormat names whom a request is for (RFC 4826 3, RFC 5366).
var resourceListFormat = format{
	name:        "resource list",
	contentType: "application/resource-lists+xml",
	disposition: "recipient-list",
	present:     func(b *model.Body) bool { return b.Recipients != nil },
	decode:      decodeResourceList,
	encode:      encodeResourceList,
}

var (
	errNoRecipientURI    = errors.New("an entry has no uri")
	errRecipientTooLong  = fmt.Errorf("a uri is longer than %d bytes", maxRecipientURI)
	errTooManyRecipients = fmt.Errorf("more than %d entries", maxRecipients)
)

func decodeResourceList(b *model.Body, data []byte) error {
	list := &model.ResourceList{}
	b.Recipients = list
	err := walkXML(data, "resource-lists", func(path []element) error {
		last := len(path) - 1
		if last < 2 || !path[last].is("entry") || !path[last-1].is("list") {
			return nil
		}
		uri := path[last].attribute("uri")
		switch {
		case uri == "":
			return errNoRecipientURI
		case len(uri) > maxRecipientURI:
			return errRecipientTooLong
		case len(list.Uris) == maxRecipients:
			return errTooManyRecipients
		}
		list.Uris = append(list.Uris, uri)
		return nil
	})
	if err != nil {
		return fmt.Errorf("resource list: %w", err)
	}
	return nil
}

func encodeResourceList(dst []byte, b *model.Body) []byte {
	dst = append(dst, xmlDeclaration+`<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>`...)
	for _, uri := range b.Recipients.Uris {
		dst = append(dst, `<entry uri="`...)
		dst = append(appendEscaped(dst, uri), `"/>`...)
	}
	return append(dst, "</list></resource-lists>"...)
}
