package radio

import (
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// The usual values of Resource-Priority (RFC 8101).
const (
	NormalPriority        = "mcpttp.0"
	ImminentPerilPriority = "mcpttp.14"
	EmergencyPriority     = "mcpttp.15"
)

// Option shapes an INVITE, a re-INVITE or a MESSAGE. Later options override earlier ones.
type Option func(*requestOptions)

// requestOptions is what the user wants of a request.
type requestOptions struct {
	info             *model.Info
	priority         string
	duplex, implicit bool
	answerMode       string
	session          string
	others, listed   []string
	at               *model.Position
	verbatim         *model.Part
}

func applyOptions(info *model.Info, options []Option) *requestOptions {
	in := &requestOptions{info: info, answerMode: "Manual"}
	for _, option := range options {
		option(in)
	}
	return in
}

func (in *requestOptions) raisesDistress() bool {
	return (&model.Message{Body: &model.Body{Info: in.info}}).RaisesDistress()
}

// body returns b as it is to be sent.
func (in *requestOptions) body(b *model.Body) *model.Part {
	if in.verbatim != nil {
		return in.verbatim
	}
	if in.listed != nil {
		b.Recipients = &model.ResourceList{Uris: in.listed}
	}
	if in.at != nil {
		b.Others = append(b.Others, body.LocationReport(in.at, in.info.Emergency == model.True))
	}
	return encode(b)
}

// Emergency raises an emergency, with the matching Resource-Priority.
func Emergency() Option {
	return func(in *requestOptions) { in.info.Emergency, in.priority = model.True, EmergencyPriority }
}

// CancelEmergency cancels an emergency, with normal Resource-Priority.
func CancelEmergency() Option {
	return func(in *requestOptions) { in.info.Emergency, in.priority = model.False, NormalPriority }
}

// ImminentPeril raises imminent peril, with the matching Resource-Priority.
func ImminentPeril() Option {
	return func(in *requestOptions) { in.info.ImminentPeril, in.priority = model.True, ImminentPerilPriority }
}

// CancelImminentPeril cancels imminent peril, with normal Resource-Priority.
func CancelImminentPeril() Option {
	return func(in *requestOptions) { in.info.ImminentPeril, in.priority = model.False, NormalPriority }
}

// Alert raises an emergency alert.
func Alert() Option { return func(in *requestOptions) { in.info.Alert = model.True } }

// CancelAlert cancels the user's own emergency alert.
func CancelAlert() Option { return func(in *requestOptions) { in.info.Alert = model.False } }

// Broadcast makes a group call one in which only the caller talks.
func Broadcast() Option { return func(in *requestOptions) { in.info.Broadcast = model.True } }

// ImplicitRequest asks for the floor in the SDP offer.
func ImplicitRequest() Option { return func(in *requestOptions) { in.implicit = true } }

// FullDuplex offers a new call no floor control.
func FullDuplex() Option { return func(in *requestOptions) { in.duplex = true } }

// AutomaticCommencement asks that the callee of a private call answer without ringing.
func AutomaticCommencement() Option { return func(in *requestOptions) { in.answerMode = "Auto" } }

// Rejoining names a group's call by its session identity, so that no new one starts if it has ended (TS 24.379 10.1.1.2.4.1).
func Rejoining(identity string) Option { return func(in *requestOptions) { in.session = identity } }

// AlsoTo lists more users in a first-to-answer call.
func AlsoTo(users ...string) Option { return func(in *requestOptions) { in.others = users } }

// ToAlias says that a functional alias is called, not a user.
func ToAlias() Option { return func(in *requestOptions) { in.info.CallToAlias = model.True } }

// NoFallback asks for only those who have activated the alias.
func NoFallback() Option { return func(in *requestOptions) { in.info.ActivatedAliasOnly = model.True } }

// AsAlias calls under a functional alias of the user's.
func AsAlias(alias string) Option { return func(in *requestOptions) { in.info.CallingAlias = alias } }

// At adds a report of the user's position.
func At(position *model.Position) Option { return func(in *requestOptions) { in.at = position } }

// WithPriority sets Resource-Priority, or leaves it out if value is "".
func WithPriority(value string) Option { return func(in *requestOptions) { in.priority = value } }

// WithInfo edits the Info body.
func WithInfo(edit func(*model.Info)) Option { return func(in *requestOptions) { edit(in.info) } }

// WithBody sends these bytes in place of the whole body, whether they make sense or not.
func WithBody(contentType, content string) Option {
	return func(in *requestOptions) {
		in.verbatim = &model.Part{ContentType: contentType, Content: []byte(content)}
	}
}
