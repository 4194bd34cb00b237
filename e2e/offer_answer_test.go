package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/pion/rtp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/g711"
	"holdfast/internal/testbed"
)

func rtpPacket(payloadType uint8, sequence uint16, timestamp uint32, content []byte) []byte {
	header := rtp.Header{Version: 2, PayloadType: payloadType, SequenceNumber: sequence, Timestamp: timestamp, SSRC: 77}
	data, _ := (&rtp.Packet{Header: header, Payload: content}).Marshal()
	return data
}

// passes sends a payload again and again, until the listener gets the one that is wanted under its own number.
func (p *rawPhone) passes(payloadType uint8, content []byte, to *rawPhone, wantType uint8, want []byte) {
	p.tc.t.Helper()
	to.takePackets()
	p.tc.eventually(func() error {
		p.cseq++
		p.sendRTP(rtpPacket(payloadType, uint16(p.cseq), uint32(p.cseq)*160, content))
		if slices.ContainsFunc(to.takePackets(), func(got []byte) bool { return got[1]&0x7f == wantType && bytes.Equal(got[rtpHeader:], want) }) {
			return nil
		}
		return errors.New(to.user + " does not hear " + p.user)
	})
}

// call returns the INVITE that the callee got, and the SDP of the caller's 200, which is not acknowledged yet.
func (p *rawPhone) call(callee *rawPhone, offer, answer string) (invitation, accepted string) {
	p.tc.t.Helper()
	p.begin(callee.user, callee.user)
	require.True(p.tc.t, p.start("INVITE", "application/sdp", offer).IsProvisional())
	req := callee.awaitRequest(sip.INVITE)
	callee.respond(req, sip.StatusOK, answer)
	res := p.response(sip.StatusOK)
	require.Equal(p.tc.t, sip.StatusOK, res.StatusCode, "%s", res)
	return string(req.Body()), string(res.Body())
}

var (
	muLaw = bytes.Repeat([]byte{0x9a}, 160)
	aLaw  = g711.MuLaw.AppendOther(nil, muLaw)
)

func TestPayloadTypesDifferByDirection(t *testing.T) {
	tc := start(t, 1)
	caller, callee := tc.rawPhone(ann), tc.rawPhone(bob)
	invitation, _ := caller.call(callee,
		caller.sdp("m=audio PORT RTP/AVP 111", "a=rtpmap:111 opus/48000/2"), callee.sdp("m=audio PORT RTP/AVP 96", "a=rtpmap:96 opus/48000/2"))
	caller.acknowledge("")
	require.Contains(t, invitation, "a=rtpmap:111 opus/48000/2")
	words := []byte("relayed with no byte changed")
	caller.passes(111, words, callee, 96, words)
	callee.passes(111, words, caller, 111, words)
	callee.passes(96, words, caller, 111, words) // As phones do that have misread RFC 3264.
}

func TestACalleeMaySendAnyFormatOfItsAnswer(t *testing.T) {
	tc := start(t, 1)
	caller, callee := tc.rawPhone(ann), tc.rawPhone(bob)
	_, accepted := caller.call(callee, caller.sdp("m=audio PORT RTP/AVP 0 8"), callee.sdp("m=audio PORT RTP/AVP 8 0"))
	caller.acknowledge("")
	require.Regexp(t, `RTP/AVP 8\r`, accepted)
	caller.passes(8, aLaw, callee, 8, aLaw)
	callee.passes(0, muLaw, caller, 8, aLaw)
	callee.passes(8, aLaw, caller, 8, aLaw)
}

func TestAnInviteWithNoSDPIsOfferedAllThatTheCallCanDo(t *testing.T) {
	tc := start(t, 1)
	caller, callee := tc.rawPhone(ann), tc.rawPhone(bob)
	_, offer := caller.call(callee, "", callee.sdp("m=audio PORT RTP/AVP 0"))
	require.Regexp(t, `RTP/AVP 0 .* 8 `, offer)
	require.NotContains(t, offer, "m=application")
	caller.acknowledge(caller.sdp("m=audio PORT RTP/AVP 8"))
	callee.passes(0, muLaw, caller, 8, aLaw)
	caller.passes(8, aLaw, callee, 0, g711.ALaw.AppendOther(nil, aLaw))
	caller.hangUp()

	callee.join(harbour, callee.sdp("m=audio PORT RTP/AVP 0"))
	caller.begin(harbour, harbour)
	caller.invite("")
	caller.acknowledge("") // It is asked once more, and then let go.
	caller.respond(caller.awaitRequest(sip.INVITE), sip.StatusOK, "")
	caller.awaitRequest(sip.BYE)

	caller.begin(harbour, harbour)
	caller.invite("")
	caller.acknowledge(caller.sdp("m=audio PORT RTP/AVP 8"))
	callee.pressByINFO("*")
	callee.passes(0, muLaw, caller, 8, aLaw)
}

func TestAHoldEndsByAReinviteWithNoSDP(t *testing.T) {
	tc := start(t, 1)
	caller, callee := tc.rawPhone(ann), tc.rawPhone(bob)
	caller.call(callee, caller.sdp("m=audio PORT RTP/AVP 0"), callee.sdp("m=audio PORT RTP/AVP 0"))
	caller.acknowledge("")
	assert.Contains(t, caller.invite(caller.sdp("m=audio PORT RTP/AVP 0", "a=inactive")), "a=inactive")
	caller.acknowledge("")
	assert.Contains(t, caller.invite(""), "a=sendrecv")
	caller.acknowledge(caller.sdp("m=audio PORT RTP/AVP 8"))
	callee.passes(0, muLaw, caller, 8, aLaw)
}

func TestAKeyByINFOReachesTheOtherPartyAsAnEvent(t *testing.T) {
	tc := start(t, 1)
	caller, callee := tc.rawPhone(ann), tc.rawPhone(bob)
	caller.call(callee, caller.sdp("m=audio PORT RTP/AVP 0"), callee.sdp("m=audio PORT RTP/AVP 0 97", "a=rtpmap:97 telephone-event/8000"))
	caller.acknowledge("")
	caller.pressByINFO("5")
	tc.eventually(func() error {
		if !slices.ContainsFunc(callee.takePackets(), func(p []byte) bool { return p[1] == 97 && p[rtpHeader] == 5 && p[rtpHeader+1] >= 0x80 }) {
			return errors.New("the end of the key press has not come")
		}
		return nil
	})
}

func TestAMissingHelperIsNamedAndCostsOnlyTranscoding(t *testing.T) {
	tc := start(t, 1, withFlags("--codec-helper", "/nowhere/holdfast-codecs"))
	_, err := tc.register(ann, tc.Nodes[0], pcmu).Join(tc.ctx, fire)
	assert.Contains(t, tc.refusal(err, 488).Header("Warning"), "its AMR-WB cannot be transcoded to PCMU: install holdfast-codecs")

	talker, listener := tc.rawPhone(bob), tc.rawPhone(cat)
	talker.join(harbour, talker.sdp("m=audio PORT RTP/AVP 0"))
	listener.join(harbour, listener.sdp("m=audio PORT RTP/AVP 9 8"))
	talker.pressByINFO("*")
	talker.passes(0, muLaw, listener, 8, aLaw)
}

func TestACodecThatCannotBeConvertedIsRefusedWithThatCause(t *testing.T) {
	wideband := testbed.ID("wideband")
	tc := start(t, 1, withGroup(testbed.Group{ID: wideband, Codec: "EVS"}))
	p := tc.rawPhone(ann)
	for group, c := range map[string]struct{ offer, cause string }{
		fire:     {"m=audio PORT RTP/AVP 18", "the system allows AMR-WB, EVS"},
		harbour:  {"m=video PORT RTP/AVP 31", "no audio stream"},
		wideband: {"m=audio PORT RTP/AVP 0", "its EVS cannot be transcoded to PCMU: Holdfast can only relay it"},
	} {
		p.begin(group, group)
		res := p.request("INVITE", "application/sdp", p.sdp(c.offer))
		require.Equal(t, sip.StatusNotAcceptableHere, res.StatusCode)
		assert.Contains(t, res.GetHeader("Warning").Value(), c.cause)
	}
}

var mediaLine = regexp.MustCompile(`(?m)^m=(\w+) (\d+) (\S+) ([\d ]+)`)

// acceptedLine returns the one stream that an answer accepts, after checking that it has the offer's streams in their order.
func acceptedLine(offer, answer string) (profile string, numbers []string, _ error) {
	offered, answered := regexp.MustCompile(`(?m)^m=\w+`).FindAllString(offer, -1), mediaLine.FindAllStringSubmatch(answer, -1)
	for i, line := range answered {
		if len(offered) != len(answered) || offered[i] != "m="+line[1] || line[2] != "0" && numbers != nil {
			return "", nil, fmt.Errorf("this does not answer the offer:\n%s\n%s", offer, answer)
		}
		if line[2] != "0" {
			profile, numbers = line[3], strings.Fields(line[4])
		}
	}
	return profile, numbers, nil
}
