package body

import (
	"bytes"
	"fmt"
	"strings"

	"holdfast/internal/model"
)

// dataInfoFormat is the MCData information of TS 24.282 annex D.1. Its few values are kept in the fields of their MCPTT namesakes.
var dataInfoFormat = format{
	name:        "MCData Info",
	contentType: "application/vnd.3gpp.mcdata-info+xml",
	present:     func(b *model.Body) bool { return b.DataInfo != nil },
	decode:      decodeDataInfo,
	encode:      encodeDataInfo,
}

const (
	dataURI    = "mcdataURI"
	dataString = "mcdataString"
)

// dataInfoParams is in the order of the schema. The extensions go inside anyExt.
func dataInfoParams(i *model.Info) (params, extensions []infoParam) {
	params = []infoParam{
		{"request-type", plain, &i.RequestType, nil},
		{"mcdata-request-uri", dataURI, &i.RequestUri, nil},
		{"mcdata-calling-user-id", dataURI, &i.CallingUser, nil},
		{"mcdata-calling-group-id", dataURI, &i.CallingGroup, nil},
		{"mcdata-client-id", dataString, &i.ClientId, nil},
	}
	return params, []infoParam{{"call-to-functional-alias-ind", plain, nil, &i.CallToAlias}}
}

func decodeDataInfo(b *model.Body, data []byte) error {
	b.DataInfo = &model.Info{}
	params, extensions := dataInfoParams(b.DataInfo)
	err := walkXML(data, "mcdatainfo", func(path []element) error {
		if len(path) < 3 || !path[1].is("mcdata-Params") {
			return nil
		}
		known := params
		path = path[2:]
		if path[0].is("anyExt") {
			path, known = path[1:], extensions
		}
		if len(path) == 0 || len(path) > 2 {
			return nil
		}
		param, last := &path[0], &path[len(path)-1]
		if strings.EqualFold(param.attribute("type"), "Encrypted") || last.is("EncryptedData") {
			return fmt.Errorf("%s %w", excerpt(param.Name.Local), ErrEncrypted)
		}
		for i := range known {
			if param.is(known[i].name) && (last == param || last.is(dataURI) || last.is(dataString)) {
				return known[i].set(bytes.TrimSpace(last.text))
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("MCData Info: %w", err)
	}
	return nil
}

func encodeDataInfo(dst []byte, b *model.Body) []byte {
	params, extensions := dataInfoParams(b.DataInfo)
	dst = append(dst, xmlDeclaration+`<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>`...)
	dst = appendDataParams(dst, params)
	if extended := appendDataParams(nil, extensions); extended != nil {
		dst = appendAll(dst, "<anyExt>", string(extended), "</anyExt>")
	}
	return append(dst, "</mcdata-Params></mcdatainfo>"...)
}

func appendDataParams(dst []byte, params []infoParam) []byte {
	for _, p := range params {
		switch value := p.value(); {
		case value == "":
		case p.wrapper == plain:
			dst = appendAll(dst, "<", p.name, ">")
			dst = appendAll(appendEscaped(dst, value), "</", p.name, ">")
		default:
			dst = appendAll(dst, "<", p.name, ` type="Normal"><`, p.wrapper, ">")
			dst = appendAll(appendEscaped(dst, value), "</", p.wrapper, "></", p.name, ">")
		}
	}
	return dst
}
