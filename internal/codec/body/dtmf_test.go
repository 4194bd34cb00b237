package body

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestDigit(t *testing.T) {
	for _, c := range []struct {
		contentType, content string
		want                 byte
	}{
		{dtmfRelayType, "Signal=*\r\nDuration=160\r\n", '*'},
		{dtmfRelayType, "Duration= 160\nsignal = #", '#'},
		{"Application/DTMF-Relay; x=y", "Signal=0", '0'},
		{dtmfRelayType, "Signal=10", '*'},
		{dtmfRelayType, "Signal=11", '#'},
		{dtmfRelayType, "Signal=15", 'D'},
		{dtmfRelayType, "Signal=a", 'A'},
		{dtmfType, "7\r\n", '7'},
		{dtmfType, "#", '#'},
		{dtmfType, "10", '*'},

		{dtmfRelayType, "Signal=16", 0}, // A hook flash.
		{dtmfRelayType, "Signal=-1", 0},
		{dtmfRelayType, "Signal=**", 0},
		{dtmfRelayType, "Signal=E", 0},
		{dtmfRelayType, "Signal=", 0},
		{dtmfRelayType, "Duration=1", 0},
		{dtmfType, "", 0},
		{"text/plain", "Signal=1", 0},
	} {
		b, err := Decode(c.contentType, []byte(c.content))
		require.NoError(t, err)
		digit, ok := Digit(b)
		require.Equal(t, []any{c.want, c.want != 0}, []any{digit, ok}, "%s %q", c.contentType, c.content)
	}
	_, ok := Digit(nil)
	require.False(t, ok)
}

func FuzzDigit(f *testing.F) {
	f.Add(dtmfRelayType, []byte("Signal=*\r\nDuration=160\r\n"))
	f.Add(dtmfType, []byte("11"))
	f.Fuzz(func(t *testing.T, contentType string, data []byte) {
		b, _ := Decode(contentType, data)
		digit, ok := Digit(b)
		if ok {
			require.Contains(t, []byte(dtmfKeys), digit)
		} else {
			require.Zero(t, digit)
		}
	})
}
