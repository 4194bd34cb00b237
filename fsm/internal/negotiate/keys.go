package negotiate

import (
	"cmp"
	"encoding/base64"
	"errors"
	"slices"
	"strings"

	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
)

// SRTP whose keys come by SDES (RFC 4568) ends at the relay. Any other is encrypted from end to end: its keys come by
// MIKEY (RFC 4567) or from a group's key server, and its packets and its keying attributes pass unchanged.

var (
	errClearVoice    = errors.New("media_encryption is required, and the SDP has no SRTP")
	errClearKeys     = errors.New("media_encryption is required, so SRTP keys need SIP over TLS")
	errEncryptionOff = errors.New("media_encryption is off, so offer RTP/AVP")
	errKeysTooEarly  = errors.New("a group call cannot have SDES keys until all nodes are upgraded")
	errNeedsEndToEnd = errors.New("the call is encrypted from end to end, so it needs RTP/SAVP with the key of its other members")
	errNotEndToEnd   = errors.New("the call is not encrypted from end to end, so RTP/SAVP needs a=crypto")
	errGatewayKeys   = errors.New("a telephone has no keys from end to end, so RTP/SAVP needs a=crypto")
	errUnofferedKey  = errors.New("the answer has no a=crypto with a tag and suite that were offered")
)

// offeredSuites begins with the one that every phone has, since some read no further.
var offeredSuites = [...]sdes.Suite{sdes.AES128CM80, sdes.AES256GCM, sdes.AES128GCM}

// Required reports whether clear voice is refused.
func (r Rules) Required() bool { return r.Encryption == model.MediaEncryption_ENCRYPTION_REQUIRED }

// MayEncrypt reports whether a leg of the call may be offered keys.
func (r Rules) MayEncrypt(call *model.Audio) bool {
	return r.Support != nil && r.Encryption != model.MediaEncryption_ENCRYPTION_OFF && !call.EndToEnd()
}

// NewKeys returns the a=crypto attributes of a first offer.
func (r Rules) NewKeys() (attributes []string) {
	for i, suite := range offeredSuites {
		attributes = append(attributes, r.withNewKey(sdes.Crypto{Tag: uint32(i + 1), Suite: suite}).Text())
	}
	return attributes
}

// OfferKeys makes an offer's audio SRTP with these a=crypto attributes, if there are any.
func OfferKeys(audio *model.Audio, attributes []string) {
	if attributes != nil {
		audio.Profile, audio.Keying = secureProfile, attributes
	}
}

func (r Rules) withNewKey(c sdes.Crypto) sdes.Crypto {
	return sdes.Crypto{Tag: c.Tag, Suite: c.Suite, Key: string(r.Support.SecretBytes(c.Suite.KeySize()))}
}

// ReplaceLostKey gives a leg's stored SDP a new key of ours if that could not be unsealed, and reports whether it did.
func (r Rules) ReplaceLostKey(media *model.Media) bool {
	if media.GetAudio().GetOurCrypto() == "" {
		return false
	}
	ours, err := sdes.Parse(media.Audio.OurCrypto)
	if err != nil {
		media.Audio.OurCrypto = r.withNewKey(ours).Text()
	}
	return err != nil
}

// takeOfferedKeys settles the protection of a copy of an offer. current is the leg's audio so far, or nil.
func (r Rules) takeOfferedKeys(offer *model.Media, current *model.Audio, flow *model.Flow) error {
	audio := offer.Audio
	keysExposed := r.Required() && !flow.Secure() && !flow.GetInner() // Between our own shards, SIP takes the encrypted link.
	byOtherMeans := !hasCrypto(audio) || hasMIKEY(offer.Keying) || hasMIKEY(audio.Keying) || current.EndToEnd()
	switch {
	case keysExposed && (hasCrypto(audio) || offer.Unanswered):
		return errClearKeys
	case flow.GetGateway() != "" && audio.Secure() && !hasCrypto(audio) && !offer.Unanswered && !current.EndToEnd():
		return errGatewayKeys
	case r.Support == nil, offer.Unanswered, audio.Secure() && byOtherMeans && (flow.GetGateway() == "" || current.EndToEnd()):
		return nil
	}
	// Keys beside RTP/AVP ask for SRTP if we can, and for RTP if not (RFC 8643).
	theirs, err := firstUsable(audio.Keying)
	switch {
	case r.Encryption == model.MediaEncryption_ENCRYPTION_OFF && audio.Secure():
		return errEncryptionOff
	case r.Encryption != model.MediaEncryption_ENCRYPTION_OFF && err == nil:
		audio.Keying, audio.OurCrypto = []string{theirs.Text()}, r.answeringKey(theirs, current).Text()
		return nil
	case audio.Secure(), r.Required():
		return err
	}
	audio.Keying = slices.DeleteFunc(audio.Keying, sdes.Is)
	return nil
}

// answeringKey keeps our key for as long as the suite stays, since many phones never take another in a call.
func (r Rules) answeringKey(theirs sdes.Crypto, current *model.Audio) sdes.Crypto {
	ours, err := sdes.Parse(current.GetOurCrypto())
	if err != nil || ours.Suite != theirs.Suite {
		return r.withNewKey(theirs)
	}
	ours.Tag = theirs.Tag
	return ours
}

// firstUsable returns the first a=crypto that we can use, or else what is wrong with the first.
func firstUsable(attributes []string) (sdes.Crypto, error) {
	var firstErr error
	for _, attribute := range attributes {
		if !sdes.Is(attribute) {
			continue
		}
		c, err := sdes.Parse(attribute)
		if err == nil {
			return c, nil
		}
		firstErr = cmp.Or(firstErr, err)
	}
	return sdes.Crypto{}, cmp.Or(firstErr, errClearVoice)
}

// takeAnsweredKeys settles the protection of a copy of an answer's audio (RFC 4568 5.1.3).
func (r Rules) takeAnsweredKeys(audio, call, offer *model.Audio) error {
	if r.Support == nil || call.EndToEnd() {
		return sameProtection(call, audio)
	}
	theirs, err := firstUsable(audio.Keying)
	for _, attribute := range offer.Keying {
		if ours, _ := sdes.Parse(attribute); err == nil && ours.Tag == theirs.Tag && ours.Suite == theirs.Suite {
			audio.Keying, audio.OurCrypto = []string{theirs.Text()}, attribute
			return nil
		}
	}
	switch {
	case audio.Secure():
		return errUnofferedKey
	case r.Required() && hasCrypto(offer):
		return errClearVoice
	}
	audio.Keying = slices.DeleteFunc(audio.Keying, sdes.Is)
	return nil
}

func sameProtection(call, leg *model.Audio) error {
	switch {
	case call.EndToEnd() == leg.EndToEnd():
		return nil
	case call.EndToEnd():
		return errNeedsEndToEnd
	}
	return errNotEndToEnd
}

func hasCrypto(audio *model.Audio) bool { return slices.ContainsFunc(audio.Keying, sdes.Is) }

func hasMIKEY(keying []string) bool {
	return slices.ContainsFunc(keying, func(attribute string) bool { return !sdes.Is(attribute) })
}

// PassedKeying returns the keying attributes of a leg's stored SDP that are for the other end: the session's, and the stream's.
func PassedKeying(from *model.Media) (session, stream []string) {
	if from.GetAudio().GetOurCrypto() != "" {
		return nil, nil
	}
	return from.GetKeying(), from.GetAudio().GetKeying()
}

// PassKeying gives our SDP for one end the keying attributes of the other, unless we have keys of our own there.
func PassKeying(ours, from *model.Media) {
	if ours.Audio.Keying == nil {
		ours.Keying, ours.Audio.Keying = PassedKeying(from)
	}
}

// MIKEY returns the key material of an offer (RFC 4567 3.1), or nil.
func MIKEY(offer *model.Media) []byte {
	for _, attribute := range slices.Concat(offer.Keying, offer.Audio.Keying) {
		if data, found := strings.CutPrefix(strings.TrimPrefix(attribute, "key-mgmt:"), "mikey "); found {
			message, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(data))
			return message
		}
	}
	return nil
}
