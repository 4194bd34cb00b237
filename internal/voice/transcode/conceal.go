package transcode

import "math"

// G.711 and G.722 cannot conceal a lost frame by themselves. Voiced speech is nearly periodic, so the last pitch period is
// repeated, and faded out. That is the method of ITU-T G.711 appendix I, without its delay. The times are in milliseconds.
const (
	shortestPitch, longestPitch = 5, 15
	matchTime                   = 20
	fadeStart, fadeTime         = 10, 50
	// blendTime is how long the repetition overlaps the speech that follows it, so that no click is heard.
	blendTime = 4
)

// WaveformDecoder is a Decoder that cannot conceal.
type WaveformDecoder interface {
	Decode(dst []int16, frames []byte) []int16
	Close()
}

// Concealing gives a decoder of samples at a rate the concealment that it lacks.
func Concealing(decoder WaveformDecoder, rate int) Decoder {
	perMillisecond := rate / 1000
	return &concealer{
		WaveformDecoder: decoder, perMillisecond: perMillisecond, history: make([]int16, (longestPitch+matchTime)*perMillisecond),
	}
}

type concealer struct {
	WaveformDecoder
	perMillisecond int
	history        []int16
	// During a loss, period is the pitch and concealed counts the samples that have been made up.
	period, concealed int
}

func (c *concealer) Decode(dst []int16, frames []byte) []int16 {
	start := len(dst)
	dst = c.WaveformDecoder.Decode(dst, frames)
	decoded := dst[start:]
	if c.concealed > 0 {
		blend := min(blendTime*c.perMillisecond, len(decoded))
		for i := range blend {
			decoded[i] = int16((int(decoded[i])*i + c.repeat()*(blend-i)) / blend)
		}
		c.concealed = 0
	}
	kept := copy(c.history, c.history[min(len(decoded), len(c.history)):])
	copy(c.history[kept:], decoded[len(decoded)-(len(c.history)-kept):])
	return dst
}

func (c *concealer) Conceal(dst []int16) []int16 {
	if c.concealed == 0 {
		c.period = c.pitch()
	}
	for range 1000 / framesPerSecond * c.perMillisecond {
		dst = append(dst, int16(c.repeat()))
	}
	return dst
}

// repeat returns the next sample of the repetition.
func (c *concealer) repeat() int {
	sample := int(c.history[len(c.history)-c.period+c.concealed%c.period])
	fade := fadeTime * c.perMillisecond
	faded := min(max(c.concealed-fadeStart*c.perMillisecond, 0), fade)
	c.concealed++
	return sample * (fade - faded) / fade
}

// pitch returns the lag at which the end of the history is most like itself.
func (c *concealer) pitch() int {
	start := len(c.history) - matchTime*c.perMillisecond
	best, bestScore := longestPitch*c.perMillisecond, 0.0
	for lag := shortestPitch * c.perMillisecond; lag <= longestPitch*c.perMillisecond; lag++ {
		var product, energy int64
		for i, sample := range c.history[start:] {
			earlier := int64(c.history[start+i-lag])
			product += int64(sample) * earlier
			energy += earlier * earlier
		}
		if score := float64(product) / math.Sqrt(float64(energy+1)); score > bestScore {
			best, bestScore = lag, score
		}
	}
	return best
}
