package sip

import (
	"slices"
	"strings"

	"holdfast/internal/codec/body"
	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// maxForwarded limits the warnings that pass from one leg to another.
const maxForwarded = 4

var extensions = []string{"timer", "100rel", "norefersub", "tdialog", "path", "outbound", "resource-priority", "recipient-list-invite", "multiple-refer"}

// readCapabilities reads the headers that the dialog machine acts on.
func (r *received) readCapabilities() *refusal {
	if contact, _ := cut(r.get("contact"), ','); contact != "" && r.Method != register {
		if fault := checkContact(contact); fault != nil {
			return fault
		}
		r.Contact, r.Instance = addressURI(contact), instanceOf(contact)
	}
	supports := func(tag string) bool { return r.lists("supported", tag) || r.lists("require", tag) }
	r.SupportsTimer = supports("timer")
	r.Correctable = supports("100rel") && (r.get("allow") == "" || r.lists("allow", update))
	r.RetryAfter, _ = leadingNumber(r.get("retry-after"))
	r.MinSe, _ = leadingNumber(r.get("min-se"))

	if value := r.get("session-expires"); value != "" {
		var ok bool
		r.SessionExpires, ok = leadingNumber(value)
		if !ok {
			return malformed("Session-Expires is not a number")
		}
		refresher, _ := addressParam(value, "refresher")
		r.Refresher = strings.ToLower(refresher)
	}
	if value := r.get("expires"); value != "" {
		seconds, ok := leadingNumber(value)
		if !ok {
			return malformed("Expires is not a number")
		}
		r.Expires = &seconds
	}
	r.Event = firstToken(r.get("event"))
	if id, found := addressParam(r.get("event"), "id"); found {
		r.Event += ";id=" + id
	}
	return nil
}

func instanceOf(contact string) string {
	instance, _ := addressParam(contact, "+sip.instance")
	return strings.Trim(instance, "<>")
}

// checkExtensions refuses a request that requires what we lack (RFC 3261 8.2.2.3).
func (r *received) checkExtensions() *refusal {
	unknown := slices.DeleteFunc(r.list("require"), func(tag string) bool {
		return slices.Contains(extensions, strings.ToLower(tag))
	})
	if len(unknown) > 0 {
		return &refusal{status: 420, extra: lines{}.add("Unsupported", strings.Join(unknown, ", "))}
	}
	return nil
}

// readRequest reads what the call procedures need of a request.
func (r *received) readRequest(system *model.System) *refusal {
	if encoding := firstToken(r.get("content-encoding")); encoding != "" && encoding != "identity" {
		return &refusal{status: 415, extra: lines{}.add("Accept-Encoding", "identity")}
	}
	if err := r.readBody(); err != nil {
		return malformed("%v", err)
	}
	if r.Method == refer {
		if fault := r.readReferral(); fault != nil {
			return fault
		}
	}
	r.readPriority(system)
	switch {
	case firstToken(r.get("priv-answer-mode")) == "auto":
		r.Commencement = model.Commencement_FORCED
	case firstToken(r.get("answer-mode")) == "auto":
		r.Commencement = model.Commencement_AUTOMATIC
	case firstToken(r.get("answer-mode")) == "manual":
		r.Commencement = model.Commencement_MANUAL
	}
	return nil
}

// readResponse is readRequest for a response. One with a faulty body still ends
// its transaction, so it goes on without the body, and the error is for counting.
func (r *received) readResponse() error {
	r.Unconfirmed = firstToken(r.get("p-answer-state")) == "unconfirmed"
	r.Plain = r.Status == 500 && r.fromBaresip() // That is its answer to a multipart body.
	for _, value := range r.list("warning") {
		fields := strings.SplitN(value, " ", 3)
		if code, ok := leadingNumber(fields[0]); ok && code/100 == 3 && len(fields) == 3 && len(r.Warnings) < maxForwarded {
			r.Warnings = append(r.Warnings, &model.Warning{Code: code, Text: unquote(fields[2])})
		}
	}
	if err := r.readBody(); err != nil {
		r.Body = nil
		return err
	}
	if r.Body.Media == nil && len(r.content) > 0 {
		r.Verbatim = &model.Part{ContentType: r.get("content-type"), Content: slices.Clone(r.content)}
	}
	return nil
}

func (r *received) fromBaresip() bool {
	return strings.Contains(strings.ToLower(r.get("user-agent")+r.get("server")), "baresip")
}

func (r *received) readBody() (err error) {
	r.Body, err = body.Decode(r.get("content-type"), r.content)
	if err != nil {
		return err
	}
	if i := r.Body.Info; i != nil { // It goes no further than the edge.
		r.token, i.AccessToken = i.AccessToken, ""
	}
	if r.Method != refer { // Its list has more in it than identities.
		r.canonicalise()
	}
	return nil
}

func (r *received) canonicalise() {
	if i := r.Body.Info; i != nil {
		for _, id := range [...]*string{&i.RequestUri, &i.CallingUser, &i.CallingGroup, &i.CalledParty, &i.OriginatedBy, &i.CalledAlias, &i.CallingAlias} {
			*id = canonical(*id)
		}
	}
	if p := r.Body.Presence; p != nil {
		p.Entity = canonical(p.Entity)
	}
	for _, list := range [][]string{r.Body.Recipients.GetUris(), r.Body.Presence.GetListed()} {
		for i := range list {
			list[i] = canonical(list[i])
		}
	}
}

// canonical leaves what is no identity as it is: it will match nobody, and be refused as an unknown one is.
func canonical(identity string) string {
	if identity == "" {
		return ""
	}
	if id, err := uri.Canonical(identity); err == nil {
		return id
	}
	return identity
}

// readPriority takes the highest of our values in Resource-Priority, which may list other namespaces too.
func (r *received) readPriority(system *model.System) {
	for _, level := range [...]model.Level{model.Emergency, model.ImminentPeril} {
		if r.lists("resource-priority", resourcePriority(system, level)) {
			r.Priority = level.Enum()
			return
		}
	}
	if r.get("resource-priority") != "" {
		r.Priority = model.Normal.Enum()
	}
}
