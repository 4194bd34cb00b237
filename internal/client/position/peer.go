package position

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/pion/ice/v4"
	"github.com/pion/interceptor"
	"github.com/pion/logging"
	"github.com/pion/webrtc/v4"

	"holdfast/internal/client/radio"
)

// peer is a browser's WebRTC connection. Its offer has one stream for each slot, of which the first also carries the microphone.
// So no call waits for a new offer and answer.
type peer struct {
	connection *webrtc.PeerConnection
	playouts   []*playout // By slot.
	closing    sync.Once
}

// configureICE makes the gateway an ICE-lite agent (RFC 8445 2.5): it only answers checks, and so sends to no address that a page names.
func (g *Gateway) configureICE(socket net.PacketConn) error {
	quiet := &logging.DefaultLoggerFactory{DefaultLogLevel: logging.LogLevelDisabled}
	g.mux = webrtc.NewICEUDPMux(quiet.NewLogger("ice"), socket)
	s := &g.settings
	s.LoggerFactory = quiet
	s.SetLite(true)
	s.SetICEUDPMux(g.mux)
	s.SetIncludeLoopbackCandidate(true)
	s.SetICEMulticastDNSMode(ice.MulticastDNSModeDisabled)
	s.SetNetworkTypes([]webrtc.NetworkType{webrtc.NetworkTypeUDP4, webrtc.NetworkTypeUDP6})
	if !g.cfg.Advertised.IsValid() {
		return nil
	}
	return s.SetICEAddressRewriteRules(webrtc.ICEAddressRewriteRule{
		External: []string{g.cfg.Advertised.String()}, AsCandidateType: webrtc.ICECandidateTypeHost, Mode: webrtc.ICEAddressRewriteAppend,
	})
}

// connectPeer answers an offer. The new connection takes the place of any other.
func (p *position) connectPeer(ctx context.Context, offer string) (answer string, _ error) {
	if streams := strings.Count(offer, "\nm="); streams > maxLines {
		return "", fmt.Errorf("an offer has at most %d streams, and this one has %d", maxLines, streams)
	}
	next, err := p.newPeer()
	if err != nil {
		return "", err
	}
	answer, err = next.answer(ctx, offer, capabilityOf(p.codec))
	if err != nil {
		next.close()
		return "", fmt.Errorf("the browser's offer of %s cannot be answered: %w", p.codec.Name, err)
	}
	p.peer.Swap(next).close()
	if p.ctx.Err() != nil { // The position may have left already, and would then not close it.
		next.close()
	}
	return answer, nil
}

func capabilityOf(codec radio.Codec) webrtc.RTPCodecCapability {
	return webrtc.RTPCodecCapability{MimeType: "audio/" + codec.Name, ClockRate: codec.ClockRate, Channels: uint16(codec.Channels)}
}

func (p *position) newPeer() (*peer, error) {
	var media webrtc.MediaEngine
	codec := webrtc.RTPCodecParameters{RTPCodecCapability: capabilityOf(p.codec), PayloadType: webrtc.PayloadType(p.codec.PayloadType)}
	if err := media.RegisterCodec(codec, webrtc.RTPCodecTypeAudio); err != nil {
		return nil, err
	}
	// The default interceptors repair and pace video, and each would keep a goroutine and a buffer for every stream.
	api := webrtc.NewAPI(webrtc.WithMediaEngine(&media), webrtc.WithSettingEngine(p.gateway.settings),
		webrtc.WithInterceptorRegistry(&interceptor.Registry{}))
	connection, err := api.NewPeerConnection(webrtc.Configuration{})
	if err != nil {
		return nil, err
	}
	connection.OnTrack(func(track *webrtc.TrackRemote, _ *webrtc.RTPReceiver) { p.readMicrophone(track) })
	return &peer{connection: connection}, nil
}

func (r *peer) answer(ctx context.Context, offer string, codec webrtc.RTPCodecCapability) (string, error) {
	if err := r.connection.SetRemoteDescription(webrtc.SessionDescription{Type: webrtc.SDPTypeOffer, SDP: offer}); err != nil {
		return "", err
	}
	for slot := range r.connection.GetTransceivers() {
		track, err := webrtc.NewTrackLocalStaticRTP(codec, strconv.Itoa(slot), strconv.Itoa(slot))
		if err != nil {
			return "", err
		}
		sender, err := r.connection.AddTrack(track)
		if err != nil {
			return "", err
		}
		go discardReports(sender)
		r.playouts = append(r.playouts, newPlayout(track, codec.ClockRate))
	}
	answer, err := r.connection.CreateAnswer(nil)
	if err != nil {
		return "", err
	}
	gathered := webrtc.GatheringCompletePromise(r.connection)
	if err := r.connection.SetLocalDescription(answer); err != nil {
		return "", err
	}
	select {
	case <-gathered:
		return r.connection.LocalDescription().SDP, nil
	case <-ctx.Done():
		return "", errors.New("no candidate was found")
	}
}

// discardReports reads a stream's RTCP, which would otherwise fill a buffer.
func discardReports(sender *webrtc.RTPSender) {
	for buf := make([]byte, 1500); ; {
		if _, _, err := sender.Read(buf); err != nil {
			return
		}
	}
}

// close may be called on nil.
func (r *peer) close() {
	if r != nil {
		r.closing.Do(func() { _ = r.connection.Close() }) // Nothing is left to do about a failure.
	}
}

// readMicrophone passes the browser's voice on only while its user holds the button, and has the floor.
func (p *position) readMicrophone(track *webrtc.TrackRemote) {
	var last *radio.Call
	var lastTimestamp uint32
	for {
		packet, _, err := track.ReadRTP()
		if err != nil {
			return
		}
		c, ticks := p.microphone.Load(), packet.Timestamp-lastTimestamp
		switch {
		case c == nil || len(packet.Payload) == 0:
		case c != last:
			_ = c.Send(packet.Payload) // A call that has ended is taken off the microphone.
		case int32(ticks) <= 0: // A later packet has overtaken it.
			continue
		default:
			_ = c.SendAfter(ticks, packet.Payload)
		}
		last, lastTimestamp = c, packet.Timestamp
	}
}

// hear gives a call's voice to the browser.
func (p *position) hear(c *radio.Call, v radio.Voice) {
	r := p.peer.Load()
	if r == nil || len(v.Payload) == 0 || !c.IsSpeech(v) {
		return
	}
	p.mu.Lock()
	slot := maxLines
	if i := slices.IndexFunc(p.lines, func(l *line) bool { return slices.Contains(l.calls, c) }); i >= 0 {
		slot = p.lines[i].slot
	}
	p.mu.Unlock()
	if slot < len(r.playouts) {
		r.playouts[slot].write(v)
	}
}
