package transcode

import "math"

// Every codec here samples at 8 or 16 kHz, so resampling only doubles or halves the rate. Both use one low-pass
// filter at 16 kHz. It passes the telephone band, and takes 60 dB off what would otherwise fold into that band.
const (
	narrowband, wideband = 8000, 16000
	framesPerSecond      = 50

	cutoff = 3850.0 // Hz. The filter passes up to 3,400 and stops from 4,300.
	taps   = 64     // Which delay the sound by 2 ms.
	// kaiserBeta shapes the window for that attenuation.
	kaiserBeta = 5.9
)

// lowPass is the filter, which is symmetric. phases has its even and its odd taps, for a signal with a zero after each sample.
var lowPass, phases = designFilter()

func designFilter() (filter [taps]float32, phases [2][taps / 2]float32) {
	for i := range filter {
		x := float64(i) - (taps-1)/2.0
		sinc := math.Sin(2*math.Pi*cutoff/wideband*x) / (math.Pi * x)
		window := besselI0(kaiserBeta*math.Sqrt(1-math.Pow(2*x/(taps-1), 2))) / besselI0(kaiserBeta)
		filter[i] = float32(sinc * window)
		phases[1-i%2][i/2] = 2 * filter[i]
	}
	return filter, phases
}

func besselI0(x float64) float64 {
	sum, term := 1.0, 1.0
	for k := 1.0; term > 1e-12; k++ {
		term *= x * x / (4 * k * k)
		sum += term
	}
	return sum
}

// resampler converts one stream to the other rate.
type resampler struct {
	window []float32 // The last samples of the previous frame, and then those of this one.
}

// convert appends samples of the given rate to dst, at the other rate.
func (r *resampler) convert(dst, samples []int16, rate int) []int16 {
	history := taps*rate/wideband - 1
	if r.window == nil {
		r.window = make([]float32, history, history+len(samples))
	}
	for _, sample := range samples {
		r.window = append(r.window, float32(sample))
	}
	if rate == wideband {
		for i := 0; i < len(samples); i += 2 {
			dst = append(dst, halve((*[taps]float32)(r.window[i:])))
		}
	} else {
		for i := range samples {
			first, second := double((*[taps / 2]float32)(r.window[i:]))
			dst = append(dst, first, second)
		}
	}
	r.window = append(r.window[:0], r.window[len(samples):]...)
	return dst
}

// halve and double keep several sums, since each addition to one sum must wait for the last.
func halve(w *[taps]float32) int16 {
	var a, b float32
	for i := 0; i < taps/2; i += 2 {
		a += lowPass[i] * (w[i] + w[taps-1-i])
		b += lowPass[i+1] * (w[i+1] + w[taps-2-i])
	}
	return clip(a + b)
}

func double(w *[taps / 2]float32) (first, second int16) {
	var a, b, c, d float32
	for i := 0; i < taps/2-1; i += 2 {
		a += phases[0][i] * w[i]
		b += phases[0][i+1] * w[i+1]
		c += phases[1][i] * w[i]
		d += phases[1][i+1] * w[i+1]
	}
	return clip(a + b), clip(c + d)
}

func clip(sample float32) int16 {
	return int16(max(math.MinInt16, min(math.MaxInt16, int32(sample))))
}
