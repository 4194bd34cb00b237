package sip

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
)

const (
	multipartType = "Content-Type: multipart/mixed;boundary=b"
	pidfLO        = `<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10"` +
		` xmlns:gml="http://www.opengis.net/gml" entity="pres:ann@x"><tuple id="t"><status><gp:geopriv><gp:location-info>` +
		`<gml:Point srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>50.5 8.25</gml:pos></gml:Point>` +
		`</gp:location-info><gp:usage-rules/></gp:geopriv></status></tuple></presence>`
)

func besideSDP(contentType, content string) string {
	return "--b\r\n" + siptest.SDPType + "\r\n\r\n" + siptest.SDP + "\r\n--b\r\n" + contentType + "\r\n\r\n" + content + "\r\n--b--\r\n"
}

func TestAnyInviteWithoutInfoIsAPlainPhones(t *testing.T) {
	for name, c := range map[string]struct {
		content string
		headers []string
	}{
		"no SDP":          {},
		"a PIDF-LO":       {besideSDP("Content-Type: application/pidf+xml", pidfLO), []string{multipartType}},
		"an unknown part": {besideSDP("Content-Type: application/isup", "\x01\x02"), []string{multipartType}},
	} {
		b := newHarness(t)
		require.Nil(t, b.ask("INVITE sip:chat@x", c.content, c.headers...), name)
		require.Equal(t, []any{true, "sip:chat@x"}, []any{b.lastForwarded().Plain, b.lastForwarded().Group}, name)
		require.Nil(t, b.ask("INVITE sip:bob@x", c.content, c.headers...), name)
		body := b.lastForwarded().Body
		require.Equal(t, c.content != "", body.Media != nil, name)
		require.True(t, body.EqualVT(&model.Body{Media: body.Media, Recipients: &model.ResourceList{Uris: []string{"sip:bob@x"}}}), name)
		require.Equal(t, name == "a PIDF-LO", b.lastForwarded().Position.GetLongitude() == 8.25, name)
		require.Equal(t, 404, b.ask("INVITE sip:nobody@x", c.content, c.headers...).StatusCode, name)
	}
}

func TestATelephoneIdentityCanBeDialledAsASIPURI(t *testing.T) {
	b := newHarness(t)
	for _, target := range []string{
		"tel:+15550142", "tel:+1-555-0142", "sip:+15550142@x;user=phone", "sip:+15550142@x", "sip:%2B1(555)0142@127.0.0.1;user=phone",
		"sip:+15550142;npdi@x;user=phone",
	} {
		require.Nil(t, b.ask("INVITE "+target, siptest.SDP, siptest.SDPType), target)
		require.Equal(t, []string{"sip:cat@x"}, b.lastForwarded().Body.Recipients.Uris, target)
	}
	require.Equal(t, 404, b.ask("INVITE sip:+15550142@y;user=phone", siptest.SDP, siptest.SDPType).StatusCode)
}

func TestFurtherAudioStreamsWaitForVersion2(t *testing.T) {
	for version, kept := range map[int]int{1: 0, 2: 1} {
		b := newHarness(t)
		b.cfg.Version = func() int { return version }
		b.forward(&model.Message{Body: &model.Body{Media: &model.Media{OtherAudio: []*model.OtherAudio{{Line: 1}}}}}, 0)
		require.Len(t, b.lastForwarded().Body.Media.OtherAudio, kept)
	}
}
