package wire

import (
	"encoding/base64"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

var testSystem = &model.System{EmergencyPriority: "mcpttp.15", ImminentPerilPriority: "mcpttp.14", NormalPriority: "mcpttp.0"}

func TestOnlyAPlainFirstINVITEIsSkimmed(t *testing.T) {
	skims := func(replacements ...string) bool { return new(Parsed).Skim(tidyWith(replacements...), testFlow) }
	require.True(t, skims())
	require.True(t, skims("Via:", "v:", "To:", "T:", "Call-ID", "CALL-id"))
	for name, replacements := range map[string][]string{
		"in a dialog":            {"To: <sip:mcptt@x>", "t: <sip:mcptt@x> ; TAG = 1"},
		"another method":         {"INVITE", "MESSAGE"},
		"a response":             {"INVITE sip:mcptt@x SIP/2.0", "SIP/2.0 200 OK"},
		"a folded line":          {"To: <sip:mcptt@x>", "To: <sip:mcptt@x>\n ;tag=a:1"},
		"space before the colon": {"Supported:", "Resource-Priority :"},
		"no Via":                 {"Via:", "X:"},
		"too many headers":       {"Supported", strings.Repeat("X: y\n", maxHeaders) + "Supported"},
	} {
		require.False(t, skims(replacements...), name)
	}
}

// Whatever is skimmed gets the refusal that it would get if parsed, and is taken for ordinary only if it is.
func FuzzSkim(f *testing.F) {
	const info = "<mcpttinfo><mcptt-Params><Alert-IND>true</Alert-IND></mcptt-Params></mcpttinfo>"
	withBody := func(contentType, content string) []byte {
		return tidyWith("text/plain", contentType, "Content-Length: 2\n", "", "\nhi", "\n"+content)
	}
	f.Add(tidyWith())
	f.Add(tidyWith("Via:", "v:", "Supported:", "Record-Route: <sip:a>, <sip:b>\nresource-priority: x.1, MCPTTP.15\nk:"))
	f.Add(withBody("application/vnd.3gpp.mcptt-info+xml", info))
	f.Add(withBody("multipart/mixed;boundary=b", "--b\nc: application/vnd.3gpp.mcptt-info+xml\nContent-Transfer-Encoding: Base64\n\n"+
		base64.StdEncoding.EncodeToString([]byte(info))+"\n--b--"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var skimmed Parsed
		if !skimmed.Skim(data, testFlow) {
			return
		}
		refusal := StatelessResponse(skimmed.Message, 500, nil)
		require.LessOrEqual(t, len(refusal), len(data)+model.MaxRefusalGrowth)
		parsed, err := Parse(data, testFlow)
		if err != nil {
			return
		}
		require.Equal(t, string(StatelessResponse(parsed.Message, 500, nil)), string(refusal))
		require.False(t, parsed.InDialog)
		isOther := func(h Header) bool { return !slices.Contains(skimmedNames[:], h.Name) }
		require.Equal(t, slices.DeleteFunc(slices.Clone(parsed.Headers), isOther), skimmed.Headers)
		if parsed.ReadRequest(testSystem) == nil && (parsed.RaisesDistress() || parsed.GetPriority() != model.Normal) {
			require.True(t, skimmed.MayConcernDistress(testSystem))
		}
	})
}

func BenchmarkSkim(b *testing.B) {
	data := tidyWith()
	for b.Loop() {
		new(Parsed).Skim(data, testFlow)
	}
}

func BenchmarkParse(b *testing.B) {
	data := tidyWith()
	for b.Loop() {
		_, _ = Parse(data, testFlow)
	}
}
