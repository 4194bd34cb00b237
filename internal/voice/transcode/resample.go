package transcode

import "math"

// Every codec here samples at 8 or 16 kHz, so resampling only doubles or halves the rate. Both use one half-band filter at
// 16 kHz. It passes the telephone band, up to 3,400 Hz, and takes 60 dB off all from 4,600 Hz, which would fold into that band.
// Such a filter is symmetric, its middle tap is a half, and every second tap beside that is zero, so few need a multiplication.
const (
	narrowband, wideband = 8000, 16000
	framesPerSecond      = 50

	pairs = 14          // Of taps that are not zero.
	taps  = 4*pairs - 1 // Which delay the sound by 1.7 ms.
	// kaiserBeta shapes the window for that attenuation.
	kaiserBeta = 6.4
)

// halfBand has one tap of each pair, from the outermost in.
var halfBand = designFilter()

func designFilter() (filter [pairs]float32) {
	const middle = taps / 2
	for i := range filter {
		x := float64(middle - 2*i)
		sinc := math.Sin(math.Pi/2*x) / (math.Pi * x)
		window := besselI0(kaiserBeta*math.Sqrt(1-x*x/middle/middle)) / besselI0(kaiserBeta)
		filter[i] = float32(sinc * window)
	}
	return filter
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
	history := (taps+1)*rate/wideband - 1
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
			window := (*[2 * pairs]float32)(r.window[i:])
			dst = append(dst, between(window), int16(window[pairs]))
		}
	}
	r.window = append(r.window[:0], r.window[len(samples):]...)
	return dst
}

// halve and between keep two sums, since each addition to one sum must wait for the last.
func halve(w *[taps]float32) int16 {
	a, b := w[taps/2]/2, float32(0)
	for i := 0; i < pairs-1; i += 2 {
		a += halfBand[i] * (w[2*i] + w[taps-1-2*i])
		b += halfBand[i+1] * (w[2*i+2] + w[taps-3-2*i])
	}
	return clip(a + b)
}

// between returns the sample in the middle of a window of narrowband samples.
func between(w *[2 * pairs]float32) int16 {
	var a, b float32
	for i := 0; i < pairs-1; i += 2 {
		a += halfBand[i] * (w[i] + w[2*pairs-1-i])
		b += halfBand[i+1] * (w[i+1] + w[2*pairs-2-i])
	}
	return clip(2 * (a + b))
}

func clip(sample float32) int16 {
	return int16(max(math.MinInt16, min(math.MaxInt16, int32(sample))))
}
