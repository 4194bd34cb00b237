package model

import (
	"strings"

	"holdfast/internal/codec/payload"
)

// Secure reports whether the stream's profile is one of SRTP.
func (a *Audio) Secure() bool { return strings.Contains(a.GetProfile(), "SAVP") }

// EndToEnd reports whether a leg's stored audio, or a call's, is SRTP whose keys we do not have.
func (a *Audio) EndToEnd() bool { return a.Secure() && a.OurCrypto == "" }

// IsEvent reports whether the format is telephone events (RFC 4733).
func (f *Format) IsEvent() bool { return payload.Named(f.Name) == payload.Event }

// Describe returns how the format's voice is coded and packed, in a stream with a ptime.
func (f *Format) Describe(ptime uint32) payload.Format {
	return payload.Describe(f.Name, f.ClockRate, f.Channels, f.Fmtp, ptime)
}

// OurNumber returns the payload type that our SDP gives a leg's format.
func (f *Format) OurNumber() uint32 {
	if f.OurPayloadType != nil {
		return *f.OurPayloadType
	}
	return f.PayloadType
}
