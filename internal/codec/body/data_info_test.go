package body

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

const tidyDataInfo = xmlDeclaration + `<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>` +
	`<request-type>group-sds</request-type>` +
	`<mcdata-request-uri type="Normal"><mcdataURI>sip:a&amp;b@x</mcdataURI></mcdata-request-uri>` +
	`<mcdata-client-id type="Normal"><mcdataString>urn:uuid:1</mcdataString></mcdata-client-id>` +
	`<anyExt><call-to-functional-alias-ind>true</call-to-functional-alias-ind></anyExt></mcdata-Params></mcdatainfo>`

func TestMCDataInfoIsReadAndWrittenAgain(t *testing.T) {
	b, err := Decode(dataInfoFormat.contentType, []byte(tidyDataInfo))
	require.NoError(t, err)
	want := &model.Info{RequestType: "group-sds", RequestUri: "sip:a&b@x", ClientId: "urn:uuid:1", CallToAlias: model.True}
	require.True(t, want.EqualVT(b.DataInfo), "%v", b)
	_, data := Encode(b)
	require.Equal(t, tidyDataInfo, string(data))

	_, err = Decode(dataInfoFormat.contentType, []byte(strings.Replace(tidyDataInfo, "Normal", "Encrypted", 1)))
	require.EqualError(t, err, "MCData Info: mcdata-request-uri is encrypted, which is not supported")
}
