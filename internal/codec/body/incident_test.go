package body

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

const regroupRequest = `<mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>
<preconfig-group-id><preconfigured-group>sip:form@x</preconfigured-group></preconfig-group-id>
<mcptt-regroup-uri><mcptt-regroup-uri> sip:both@x </mcptt-regroup-uri></mcptt-regroup-uri>
<groups-for-regroup><group>sip:a@x</group><group>sip:b&amp;c@x</group></groups-for-regroup>
<regroup-action>Create</regroup-action></mcpttregroup-Params></mcpttregroup>`

func TestARegroupIsRead(t *testing.T) {
	b, err := Decode(regroupFormat.contentType, []byte(regroupRequest))
	require.NoError(t, err)
	want := &model.Regrouping{Action: "create", Id: "sip:both@x", PreconfiguredGroup: "sip:form@x", Groups: []string{"sip:a@x", "sip:b&c@x"}}
	require.Equal(t, want.String(), b.Regrouping.String())
}

func FuzzRegrouping(f *testing.F) {
	f.Add(regroupRequest)
	f.Add(`<mcpttregroup><user>sip:a@x</user><regroup-action>remove</regroup-action></mcpttregroup>`)
	f.Fuzz(func(t *testing.T, document string) {
		b, err := Decode(regroupFormat.contentType, []byte(document))
		if err != nil || b.Regrouping == nil {
			return
		}
		contentType, written := Encode(b)
		if again, err := Decode(contentType, written); err == nil { // Escapes can take it past a limit.
			require.Equal(t, b.String(), again.String())
		}
	})
}

func adHocInfo(elements string) []byte {
	return []byte("<mcpttinfo><mcptt-Params><anyExt>" + elements + "</anyExt></mcptt-Params></mcpttinfo>")
}

func TestAnAdHocEmergencyIsAnEmergency(t *testing.T) {
	b, err := Decode(infoFormat.contentType, adHocInfo("<adhoc-emergency-ind>true</adhoc-emergency-ind><adhoc-alert-ind>0</adhoc-alert-ind>"))
	require.NoError(t, err)
	require.Equal(t, (&model.Info{Emergency: model.True, Alert: model.False, AdHoc: true}).String(), b.Info.String())
	_, written := Encode(b)
	require.Regexp(t, `<emergency-ind .*>true<.*<anyExt><adhoc-emergency-ind>true<.*<adhoc-alert-ind>false<`, string(written))
}

func TestTooMuchTextCostsNoAlert(t *testing.T) {
	text := "<adhoc-additional-information>x" + strings.Repeat("ü", 2000) + "</adhoc-additional-information>"
	b, err := Decode(infoFormat.contentType, adHocInfo(text+"<adhoc-alert-ind>true</adhoc-alert-ind>"))
	require.NoError(t, err)
	require.Equal(t, model.True, b.Info.Alert)
	require.Equal(t, "x"+strings.Repeat("ü", 511), b.Info.AdditionalInformation)
}
