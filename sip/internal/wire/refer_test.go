package wire

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func FuzzReferral(f *testing.F) {
	f.Add("sip:bob@x;method=BYE?Answer-Mode=Auto&Content-Type=application/sdp&body=v%3D0")
	f.Fuzz(func(t *testing.T, entry string) {
		r := &Parsed{
			Message: &model.Message{Body: &model.Body{Recipients: &model.ResourceList{Uris: []string{entry}}}},
			Headers: []Header{{"refer-to", "<cid:1>"}},
		}
		if r.readReferral() == nil {
			require.Len(t, r.Body.Recipients.Uris, 1)
			require.NotEmpty(t, r.Body.Recipients.Uris[0])
			require.NotContains(t, r.Body.Recipients.Uris[0], "?")
		}
	})
}
