package wire

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzRoundTrip(f *testing.F) {
	f.Add(uint64(1)<<63, "text", true)
	f.Add(uint64(0), "", false)
	f.Fuzz(func(t *testing.T, number uint64, text string, flag bool) {
		read := func(b []byte) ([]any, error) {
			r := NewReader(b)
			values := []any{r.Uint(), string(r.Bytes()), r.Bool()}
			return values, r.Close()
		}
		encoded := AppendBool(AppendBytes(AppendUints(nil, number), text), flag)
		values, err := read(encoded)
		require.NoError(t, err)
		require.Equal(t, []any{number, text, flag}, values)

		for length := range encoded {
			_, err = read(encoded[:length])
			require.ErrorIs(t, err, ErrMalformed)
		}
		_, err = read(append(encoded, 0))
		require.ErrorIs(t, err, ErrMalformed)
		_, _ = read([]byte(text))
	})
}
