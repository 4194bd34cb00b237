package radio

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"strings"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
)

// Offer and answer (RFC 3264, TS 24.380 14).

// Codec is an RTP payload format. A radio only moves payloads, so any will do.
type Codec struct {
	Name        string
	ClockRate   uint32
	PayloadType uint8
	Fmtp        string
	Channels    uint32
}

// The codec of radios, and the one that every phone has.
var (
	AMRWB = Codec{Name: "AMR-WB", ClockRate: 16000, PayloadType: 97, Fmtp: "mode-change-capability=2;max-red=0"}
	PCMU  = Codec{Name: "PCMU", ClockRate: 8000, PayloadType: 0}
)

// Codecs is all those that Holdfast can transcode.
var Codecs = []Codec{
	AMRWB, {Name: "AMR", ClockRate: 8000, PayloadType: 96}, {Name: "opus", ClockRate: 48000, PayloadType: 111, Channels: 2},
	{Name: "G722", ClockRate: 8000, PayloadType: 9}, {Name: "PCMA", ClockRate: 8000, PayloadType: 8}, PCMU,
}

// CodecNamed returns one of Codecs, or the zero value.
func CodecNamed(name string) Codec {
	for _, c := range Codecs {
		if strings.EqualFold(c.Name, name) {
			return c
		}
	}
	return Codec{}
}

func (c Codec) format() *model.Format {
	return &model.Format{PayloadType: uint32(c.PayloadType), Name: c.Name, ClockRate: c.ClockRate, Fmtp: c.Fmtp, Channels: c.Channels}
}

// Format returns the format of the voice that SDP has settled.
func (c *Call) Format() payload.Format {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.codec.Describe(0)
}

// IsSpeech reports whether a packet has that format, and not comfort noise or a telephone event.
func (c *Call) IsSpeech(v Voice) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return uint32(v.PayloadType) == c.codec.PayloadType
}

// in returns the codec's format in an offer or answer, or nil.
func (c Codec) in(media *model.Media) *model.Format {
	for _, f := range media.GetAudio().GetFormats() {
		if strings.EqualFold(f.Name, c.Name) && f.ClockRate == c.ClockRate {
			return f
		}
	}
	return nil
}

// dtmf returns the telephone events that go with the codec (RFC 4733).
func (c Codec) dtmf() Codec {
	return Codec{Name: "telephone-event", ClockRate: c.ClockRate, PayloadType: 101, Fmtp: "0-15"}
}

// highestFloorPriority is offered, so that the server's limit for the user decides.
const highestFloorPriority = 255

// session is what SDP has settled. The call's lock guards it.
type session struct {
	described     *model.Media // Our last offer or answer.
	codec, events *model.Format
	remote        [FloorControl + 1]netip.AddrPort
}

// openMedia opens the call's sockets, and starts to read them.
func (c *Call) openMedia(floorControl bool) (err error) {
	cfg := &c.radio.cfg
	c.voice.init(cfg.Codec.ClockRate)
	c.codec = cfg.Codec.format()
	c.srtp.init(cfg.SRTP)
	if cfg.NeedsSRTP != nil {
		c.srtp.isOptional, c.srtp.isOff = true, !cfg.NeedsSRTP(c.group)
	}
	if cfg.Plain {
		c.events = cfg.Codec.dtmf().format()
	}
	for channel, wanted := range [...]bool{RTP: true, RTCP: !cfg.RTCPMux, FloorControl: floorControl} {
		if !wanted {
			continue
		}
		c.sockets[channel], err = openSocket(cfg, Channel(channel))
		if err != nil {
			return err
		}
	}
	go c.readVoice()
	if c.sockets[RTCP] != nil {
		go c.readReports()
	}
	if floorControl {
		go c.readFloor()
	}
	if cfg.KeepAlive != 0 {
		go c.keepNATOpen()
	}
	return nil
}

func (c *Call) closeMedia() {
	for _, s := range c.sockets {
		if s != nil {
			s.Close()
		}
	}
}

func (c *Call) offer(implicit bool) *model.Media {
	media := c.describe()
	if media.Floor != nil {
		media.Floor.ImplicitRequest, media.Floor.Granted = implicit, implicit
	}
	return c.version(media)
}

func (c *Call) answer(offer *model.Media) *model.Media {
	media := c.describe()
	media.Layout = offer.Layout
	if offer.Floor == nil {
		media.Floor = nil
	} else if media.Floor != nil {
		media.Floor.Queueing, media.Floor.Priority = media.Floor.Queueing && offer.Floor.Queueing, offer.Floor.Priority
	}
	if media.Audio.RtcpMux && !offer.Audio.RtcpMux {
		media.Audio.RtcpMux, media.Audio.RtcpPort = false, media.Audio.Port
	}
	return c.version(media)
}

func (c *Call) describe() *model.Media {
	cfg := &c.radio.cfg
	address := cmp.Or(cfg.PrivateAddress, cfg.Address).String()
	media := &model.Media{Layout: c.described.GetLayout(), Audio: &model.Audio{
		Address: address, Port: uint32(c.sockets[RTP].local.Port()), Profile: "RTP/AVP",
		Formats: []*model.Format{c.codec}, Ssrc: c.voice.ssrc, RtcpMux: cfg.RTCPMux, Ptime: uint32(FrameTime.Milliseconds()),
	}}
	c.srtp.describe(media.Audio)
	if c.events != nil {
		media.Audio.Formats = append(media.Audio.Formats, c.events)
	}
	if s := c.sockets[RTCP]; s != nil {
		media.Audio.RtcpPort = uint32(s.local.Port())
	}
	if s := c.sockets[FloorControl]; s != nil {
		media.Floor = &model.FloorChannel{
			Address: address, Port: uint32(s.local.Port()), Queueing: cfg.Queueing, Priority: new(uint32(highestFloorPriority)),
		}
	}
	return media
}

// version raises the version of the o= line only if the description has changed (RFC 3264 8).
func (c *Call) version(media *model.Media) *model.Media {
	if edit := c.radio.cfg.EditSDP; edit != nil {
		edit(media)
	}
	media.Origin, media.Version = cmp.Or(c.described.GetOrigin(), uint64(rand.Uint32())+1), c.described.GetVersion()
	if !media.EqualVT(c.described) {
		media.Version++
	}
	c.described = media
	return media
}

// applyRemoteSDP takes the server's offer or answer, if there is one, and sends media where it says.
func (c *Call) applyRemoteSDP(media *model.Media) {
	cfg := &c.radio.cfg
	codec := cfg.Codec.in(media)
	if codec == nil {
		return
	}
	c.codec = codec
	if cfg.Plain {
		c.events = cfg.Codec.dtmf().in(media)
	}
	audio := media.Audio
	c.srtp.apply(audio)
	c.remote[RTP] = addressOf(audio.Address, audio.Port)
	c.remote[RTCP] = addressOf(audio.Address, cmp.Or(audio.RtcpPort, audio.Port+1))
	if audio.RtcpMux {
		c.remote[RTCP] = c.remote[RTP]
	}
	c.remote[FloorControl] = addressOf(media.Floor.GetAddress(), media.Floor.GetPort())
	for channel, to := range c.remote {
		if cfg.MediaAddress != nil && to.IsValid() {
			c.remote[channel] = netip.AddrPortFrom(cfg.MediaAddress(to.Addr()), to.Port())
		}
	}
	if c.state.Media != c.remote[RTP] {
		c.mediaMoved.Raise()
	}
	c.state.Media = c.remote[RTP]
	if cfg.PrivateAddress.IsValid() || cfg.KeepAlive != 0 {
		c.openNAT()
	}
}

// keepNATOpen begins with short pauses, in case the first packets are lost, or reach the relay before it knows the leg.
func (c *Call) keepNATOpen() {
	for pause := firstRetry; ; pause = min(2*pause, c.radio.cfg.KeepAlive) {
		select {
		case <-c.ctx.Done():
			return
		case <-c.mediaMoved:
			pause = firstRetry / 2
		case <-time.After(pause):
			c.mu.Lock()
			c.openNAT()
			c.mu.Unlock()
		}
	}
}

// openNAT shows the server where our packets really come from: RTP with no payload,
// and empty receiver reports (RFC 6263 4).
func (c *Call) openNAT() {
	sequence := uint16(c.voice.lastSequence.Load()) // A repeat leaves no gap, which the server would count as a loss.
	voice, _ := rtp.Header{Version: 2, PayloadType: uint8(c.codec.PayloadType), SequenceNumber: sequence, SSRC: c.voice.ssrc}.Marshal()
	report, _ := rtcp.ReceiverReport{SSRC: c.voice.ssrc}.Marshal()
	for channel, data := range [...][]byte{RTP: voice, RTCP: report, FloorControl: report} {
		if s := c.sockets[channel]; s != nil && c.remote[channel].IsValid() {
			_ = s.write(c.srtp.protect(Channel(channel), data), c.remote[channel])
		}
	}
}

func addressOf(host string, port uint32) netip.AddrPort {
	address, _ := netip.ParseAddr(host)
	return netip.AddrPortFrom(address, uint16(port))
}
