package g711

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

// The values are those of ITU-T G.711 tables 1 and 2, scaled to 16 bits.
func TestTheEndsOfBothScales(t *testing.T) {
	for code, sample := range map[byte]int16{0xd5: 8, 0x55: -8, 0xaa: 32256, 0x2a: -32256} {
		require.Equal(t, sample, ALaw.Expand(code))
	}
	for code, sample := range map[byte]int16{0xff: 0, 0x80: 32124, 0x00: -32124} {
		require.Equal(t, sample, MuLaw.Expand(code))
	}
}

func TestEverySampleComesBackWithinItsStep(t *testing.T) {
	for sample := math.MinInt16; sample <= math.MaxInt16; sample++ {
		step := 16 + math.Abs(float64(sample))/16
		for law, other := range map[*Law]*Law{MuLaw: ALaw, ALaw: MuLaw} {
			code := law.Compress(int16(sample))
			converted := other.Expand(law.AppendOther(nil, []byte{code})[0])
			if math.Abs(float64(int(law.Expand(code))-sample)) > step/2+1 || math.Abs(float64(int(converted)-sample)) > step+1 {
				t.Fatalf("%d became %d, and %d in the other law", sample, law.Expand(code), converted)
			}
		}
	}
}
