package body

import (
	"errors"
	"fmt"

	"holdfast/internal/model"
)

const xcapDiffType = "application/xcap-diff+xml"

// XCAPDiff returns the document of RFC 5874, without patches. Its elements have no prefix, since some clients search for them as text.
func XCAPDiff(root string, changes []*model.DocumentChange) *model.Part {
	doc := appendAll(nil, xmlDeclaration, `<xcap-diff xmlns="urn:ietf:params:xml:ns:xcap-diff" xcap-root="`)
	doc = append(appendEscaped(doc, root), `">`...)
	for _, c := range changes {
		doc = appendEscaped(append(doc, `<document sel="`...), c.Path)
		if c.Etag != "" {
			doc = appendEscaped(append(doc, `" new-etag="`...), c.Etag)
		}
		if c.PreviousEtag != "" {
			doc = appendEscaped(append(doc, `" previous-etag="`...), c.PreviousEtag)
		}
		doc = append(doc, `"/>`...)
	}
	return &model.Part{ContentType: xcapDiffType, Content: append(doc, "</xcap-diff>"...)}
}

// ReadXCAPDiff returns nothing for a body that has no such part.
func ReadXCAPDiff(b *model.Body) (root string, changes []*model.DocumentChange, _ error) {
	part := Other(b, xcapDiffType)
	if part == nil {
		return "", nil, nil
	}
	err := walkXML(part.Content, "xcap-diff", func(path []element) error {
		switch last := &path[len(path)-1]; {
		case len(path) == 1:
			root = last.attribute("xcap-root")
		case len(path) == 2 && last.is("document"):
			changes = append(changes, &model.DocumentChange{
				Path: last.attribute("sel"), Etag: last.attribute("new-etag"), PreviousEtag: last.attribute("previous-etag"),
			})
		}
		return nil
	})
	if err != nil {
		return "", nil, fmt.Errorf("xcap-diff: %w", err)
	}
	return root, changes, nil
}

var errOtherOperation = errors.New("the only group operation that is served is get-excluding-memberlist")

// CheckGroupOperation returns nil for a GMOP document that asks for a group without its members (TS 24.481 6.3.16).
func CheckGroupOperation(data []byte) error {
	found := false
	err := walkXML(data, "document", func(path []element) error {
		found = found || len(path) == 3 && path[1].is("request") && path[2].is("get-excluding-memberlist")
		return nil
	})
	if err == nil && !found {
		return errOtherOperation
	}
	return err
}

// TokenInfo returns a client's MCPTT Info with an access token. Encode never writes one, so that no server passes it on.
func TokenInfo(accessToken, clientID string) *model.Part {
	doc := appendAll(nil, xmlDeclaration, `<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>`)
	doc = appendEscaped(append(doc, `<mcptt-access-token type="Normal"><mcpttString>`...), accessToken)
	doc = appendEscaped(append(doc, `</mcpttString></mcptt-access-token><mcptt-client-id type="Normal"><mcpttString>`...), clientID)
	doc = append(doc, `</mcpttString></mcptt-client-id></mcptt-Params></mcpttinfo>`...)
	return &model.Part{ContentType: infoFormat.contentType, Content: doc}
}
