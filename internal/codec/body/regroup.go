package body

import (
	"bytes"
	"fmt"
	"strings"

	"holdfast/internal/model"
)

// regroupFormat asks for a regroup, or tells of one (TS 24.379 annex F.7).
var regroupFormat = format{
	name:        "regroup",
	contentType: "application/vnd.3gpp.mcptt-regroup+xml",
	present:     func(b *model.Body) bool { return b.Regrouping != nil },
	decode:      decodeRegrouping,
	encode:      encodeRegrouping,
}

// decodeRegrouping goes by the innermost names alone, so it also takes a value without the element that should wrap it.
func decodeRegrouping(b *model.Body, data []byte) error {
	r := &model.Regrouping{}
	b.Regrouping = r
	err := walkXML(data, "mcpttregroup", func(path []element) error {
		last := &path[len(path)-1]
		text := string(bytes.TrimSpace(last.text))
		switch {
		case text == "":
		case len(text) > maxInfoValue:
			return fmt.Errorf("%s is longer than %d bytes", excerpt(last.Name.Local), maxInfoValue)
		case last.is("preconfigured-group"), last.is("preconfig-group-id"):
			r.PreconfiguredGroup = text
		case last.is("mcptt-regroup-uri"):
			r.Id = text
		case last.is("regroup-action"):
			r.Action = strings.ToLower(text)
		case last.is("group"):
			r.Groups = append(r.Groups, text)
		case last.is("user"):
			r.Users = append(r.Users, text)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("regroup: %w", err)
	}
	return nil
}

func encodeRegrouping(dst []byte, b *model.Body) []byte {
	r := b.Regrouping
	dst = append(dst, xmlDeclaration+`<mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>`...)
	if r.PreconfiguredGroup != "" {
		dst = appendList(dst, "preconfig-group-id", "preconfigured-group", r.PreconfiguredGroup)
	}
	dst = appendList(dst, "mcptt-regroup-uri", "mcptt-regroup-uri", r.Id)
	dst = appendList(dst, "groups-for-regroup", "group", r.Groups...)
	dst = appendList(dst, "users-for-regroup", "user", r.Users...)
	dst = appendEscaped(append(dst, "<regroup-action>"...), r.Action)
	return append(dst, "</regroup-action></mcpttregroup-Params></mcpttregroup>"...)
}

// appendList appends nothing for no items.
func appendList(dst []byte, list, item string, texts ...string) []byte {
	if len(texts) == 0 {
		return dst
	}
	dst = appendAll(dst, "<", list, ">")
	for _, text := range texts {
		dst = appendEscaped(appendAll(dst, "<", item, ">"), text)
		dst = appendAll(dst, "</", item, ">")
	}
	return appendAll(dst, "</", list, ">")
}
