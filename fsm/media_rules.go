package fsm

import (
	"cmp"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// mediaRules returns what is allowed in a call of a group, or for "" in a private call.
func (c *Calls) mediaRules(group string) negotiate.Rules {
	system := c.env.System()
	rules := negotiate.Rules{Codecs: system.Codecs, Encryption: system.MediaEncryption}
	if group != "" {
		rules.Encryption = cmp.Or(c.config(group).GetMediaEncryption(), rules.Encryption)
	}
	if support, ok := c.env.(call.MediaSupport); ok && support.PerLegMedia() {
		rules.Support = support
	}
	return rules
}

func (s *session) mediaRules() negotiate.Rules { return s.calls.mediaRules(s.Group) }

func (b *bridge) mediaRules() negotiate.Rules {
	return b.calls.mediaRules(b.Call.GetAbout().GetCallingGroup())
}

// notAcceptable refuses an offer, or reports an answer, for the cause that package negotiate has given.
func notAcceptable(err error) refusal { return refusal{status: 488, warning: err.Error()} }

// withOffer returns an INVITE that has an offer, or something that stands in for one if we can offer in our 200 instead.
func (c *Calls) withOffer(req *model.Message) *model.Message {
	// Another shard's INVITE has none only when it is meant to be refused: see raiseInOtherShard.
	if req.Body.GetMedia() != nil || req.Flow.GetInner() {
		return req
	}
	rules := c.mediaRules("")
	if rules.Support == nil {
		return req
	}
	req = req.CloneVT()
	req.Body = cmp.Or(req.Body, &model.Body{})
	req.Body.Media = rules.StandIn(!req.Plain)
	return req
}

// passKeyPress passes on the key of a phone that sends its DTMF by INFO.
func (c *Calls) passKeyPress(leg uint64, info *model.Body) {
	if digit, ok := body.Digit(info); ok {
		c.emit(call.PressKey{Leg: leg, Digit: digit})
	}
}
