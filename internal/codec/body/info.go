package body

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"

	"holdfast/internal/model"
)

// maxInfoValue is in bytes. It leaves room for the parameters of an identity.
const maxInfoValue = 1024

// infoFormat is the MCPTT information of TS 24.379 annex F.1.
var infoFormat = format{
	name:        "MCPTT Info",
	contentType: "application/vnd.3gpp.mcptt-info+xml",
	present:     func(b *model.Body) bool { return b.Info != nil },
	decode:      decodeInfo,
	encode:      encodeInfo,
}

// The elements that wrap a value which could be encrypted.
const (
	plain          = ""
	wrappedURI     = "mcpttURI"
	wrappedString  = "mcpttString"
	wrappedBoolean = "mcpttBoolean"
)

// infoParam ties a child of mcptt-Params to a field, which is text or an indication.
type infoParam struct {
	name, wrapper string
	text          *string
	indication    *model.Indication
}

// firstExtension is the first of infoParams that goes inside anyExt.
const firstExtension = 14

// infoParams is in the order of the schema.
func infoParams(i *model.Info) [35]infoParam {
	return [...]infoParam{
		{"session-type", plain, &i.SessionType, nil},
		{"mcptt-request-uri", wrappedURI, &i.RequestUri, nil},
		{"mcptt-calling-user-id", wrappedURI, &i.CallingUser, nil},
		{"mcptt-called-party-id", wrappedURI, &i.CalledParty, nil},
		{"mcptt-calling-group-id", wrappedURI, &i.CallingGroup, nil},
		{"emergency-ind", wrappedBoolean, nil, &i.Emergency},
		{"alert-ind", wrappedBoolean, nil, &i.Alert},
		{"imminentperil-ind", wrappedBoolean, nil, &i.ImminentPeril},
		{"broadcast-ind", plain, nil, &i.Broadcast},
		{"mc-org", plain, &i.Organization, nil},
		{"associated-group-id", wrappedURI, &i.AssociatedGroup, nil},
		{"originated-by", wrappedURI, &i.OriginatedBy, nil},
		{"mcptt-client-id", wrappedString, &i.ClientId, nil},
		{"alert-ind-rcvd", wrappedBoolean, nil, &i.AlertReceived},
		{"call-to-functional-alias-ind", plain, nil, &i.CallToAlias},
		{"called-functional-alias-URI", wrappedURI, &i.CalledAlias, nil},
		{"functional-alias-URI", wrappedURI, &i.CallingAlias, nil},
		{"release-reason", plain, &i.ReleaseReason, nil},
		{"request-type", plain, &i.RequestType, nil},
		{"response-type", plain, &i.ResponseType, nil},
		{"urgency-ind", plain, &i.Urgency, nil},
		{"time-of-request", plain, &i.TimeOfRequest, nil},
		{"selected-group-change-outcome", plain, &i.GroupChangeOutcome, nil},
		{"affiliation-required", plain, nil, &i.AffiliationRequired},
		{"remotely-initiated-call-outcome", plain, &i.RemoteCallOutcome, nil},
		{"notify-remote-user", plain, nil, &i.NotifyRemoteUser},
		{"ric-app-level-priority", plain, &i.RemoteCallPriority, nil},
		{"ric-commencement-mode", plain, &i.RemoteCallCommencement, nil},
		{"call-transfer-ind", plain, nil, &i.CallTransfer},
		{"call-forwarding-ind", plain, nil, &i.CallForwarding},
		{"call-participants-criterias", plain, &i.Criteria, nil},
		{"adhoc-grp-emg-alert-grp-ind", plain, nil, &i.CallsAlerted},
		{"adhoc-additional-information", plain, &i.AdditionalInformation, nil},
		{"activated-alias-only", plain, nil, &i.ActivatedAliasOnly},
		{"emergency-ind-rcvd", wrappedBoolean, nil, &i.EmergencyReceived},
	}
}

// decodeInfo takes the values in any order, wrapped or bare.
func decodeInfo(b *model.Body, data []byte) error {
	b.Info = &model.Info{}
	params := infoParams(b.Info)
	err := walkXML(data, "mcpttinfo", func(path []element) error {
		if len(path) < 3 || !path[1].is("mcptt-Params") {
			return nil
		}
		known := params[:firstExtension]
		path = path[2:]
		if path[0].is("anyExt") {
			path, known = path[1:], params[firstExtension:]
		}
		if len(path) == 0 || len(path) > 2 {
			return nil
		}
		param, last := &path[0], &path[len(path)-1]
		if strings.EqualFold(param.attribute("type"), "Encrypted") || last.is("EncryptedData") {
			return fmt.Errorf("%s %w", excerpt(param.Name.Local), ErrEncrypted)
		}
		if last != param && !last.is(wrappedURI) && !last.is(wrappedString) && !last.is(wrappedBoolean) {
			return nil
		}
		if text := bytes.TrimSpace(last.text); param.is("mcptt-access-token") && len(text) > 0 {
			b.Info.AccessToken = string(text)
		}
		value := cutFreeText(param, bytes.TrimSpace(last.text))
		for i := range known {
			if param.is(known[i].name) {
				return known[i].set(value)
			}
		}
		return setAdHoc(b.Info, param, value)
	})
	if err != nil {
		return fmt.Errorf("MCPTT Info: %w", err)
	}
	b.Info.SessionType = strings.ToLower(b.Info.SessionType)
	return nil
}

// set allows for clients that repeat an element. The first text counts, and true
// outweighs false, so that no emergency is lost.
func (p *infoParam) set(value []byte) error {
	switch {
	case len(value) == 0:
	case len(value) > maxInfoValue:
		return fmt.Errorf("%s is longer than %d bytes", p.name, maxInfoValue)
	case p.text != nil:
		if *p.text == "" {
			*p.text = string(value)
		}
	case string(value) == "1" || bytes.EqualFold(value, []byte("true")):
		*p.indication = model.True
	case string(value) == "0" || bytes.EqualFold(value, []byte("false")):
		*p.indication = model.Indicate(*p.indication == model.True)
	default:
		return fmt.Errorf("%s is neither true nor false", p.name)
	}
	return nil
}

// value is empty for a parameter that is absent.
func (p *infoParam) value() string {
	switch {
	case p.text != nil:
		return *p.text
	case *p.indication == model.Absent:
		return ""
	}
	return strconv.FormatBool(*p.indication == model.True)
}

func encodeInfo(dst []byte, b *model.Body) []byte {
	dst = append(dst, xmlDeclaration+`<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>`...)
	extended := false
	usual := infoParams(b.Info)
	params := usual[:]
	if b.Info.AdHoc {
		adHoc := adHocParams(b.Info)
		params = append(params, adHoc[:]...)
	}
	for i, p := range params {
		value := p.value()
		if value != "" && i >= firstExtension && !extended {
			dst, extended = append(dst, "<anyExt>"...), true
		}
		switch {
		case value == "":
		case p.wrapper == plain:
			dst = appendAll(dst, "<", p.name, ">")
			dst = appendAll(appendEscaped(dst, value), "</", p.name, ">")
		default:
			dst = appendAll(dst, "<", p.name, ` type="Normal"><`, p.wrapper, ">")
			dst = appendAll(appendEscaped(dst, value), "</", p.wrapper, "></", p.name, ">")
		}
	}
	if extended {
		dst = append(dst, "</anyExt>"...)
	}
	return append(dst, "</mcptt-Params></mcpttinfo>"...)
}
