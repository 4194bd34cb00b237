package wire

import (
	"slices"
	"strings"

	"holdfast/internal/codec/body"
	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// maxWarnings limits the warnings that pass from one leg to another.
const maxWarnings = 4

// Extensions lists the option tags that a request may require.
var Extensions = []string{
	"timer", "100rel", "norefersub", "tdialog", "path", "outbound", "resource-priority", "recipient-list-invite", "multiple-refer",
}

// readCapabilities reads the headers that the dialog machine acts on.
func (p *Parsed) readCapabilities() *StatusError {
	if contact, _ := Cut(p.Header("contact"), ','); contact != "" && p.Method != REGISTER {
		if err := CheckContact(contact); err != nil {
			return err
		}
		p.Contact, p.Instance = AddressURI(contact), InstanceOf(contact)
	}
	supports := func(tag string) bool { return p.HasToken("supported", tag) || p.HasToken("require", tag) }
	p.SupportsTimer = supports("timer")
	p.Correctable = supports("100rel") && (p.Header("allow") == "" || p.HasToken("allow", UPDATE))
	p.RequiresPrack = p.HasToken("require", "100rel")
	p.Rseq = p.readRSeq()
	p.Anonymous = asksForPrivacy(p.Header("privacy"))
	p.RetryAfter, _ = LeadingNumber(p.Header("retry-after"))
	p.MinSe, _ = LeadingNumber(p.Header("min-se"))

	if value := p.Header("session-expires"); value != "" {
		var ok bool
		p.SessionExpires, ok = LeadingNumber(value)
		if !ok {
			return BadRequest("Session-Expires is not a number")
		}
		refresher, _ := AddressParam(value, "refresher")
		p.Refresher = strings.ToLower(refresher)
	}
	if value := p.Header("expires"); value != "" {
		seconds, ok := LeadingNumber(value)
		if !ok {
			return BadRequest("Expires is not a number")
		}
		p.Expires = &seconds
	}
	p.Event = FirstToken(p.Header("event"))
	if id, found := AddressParam(p.Header("event"), "id"); found {
		p.Event += ";id=" + id
	}
	return nil
}

// readRSeq returns the number of a reliable provisional response, from that or from its PRACK (RFC 3262 7), or else 0.
func (p *Parsed) readRSeq() uint32 {
	var fields []string
	switch {
	case p.Status == 0 && p.Method == PRACK:
		fields = strings.Fields(p.Header("rack"))
	case p.Status > 100 && p.Status < 200 && p.RequiresPrack:
		fields = strings.Fields(p.Header("rseq"))
	}
	if len(fields) == 0 {
		return 0
	}
	rseq, _ := LeadingNumber(fields[0])
	return rseq
}

// asksForPrivacy reports whether a Privacy header has a value that withholds who the sender is (RFC 3323 4.2, RFC 3325 9.3).
func asksForPrivacy(values string) bool {
	for value := range strings.FieldsFuncSeq(values, func(r rune) bool { return r == ';' || r == ',' || r == ' ' }) {
		if strings.EqualFold(value, "id") || strings.EqualFold(value, "user") || strings.EqualFold(value, "header") {
			return true
		}
	}
	return false
}

// InstanceOf returns the +sip.instance of a Contact, which identifies the device (RFC 5626 4.1), or "".
func InstanceOf(contact string) string {
	instance, _ := AddressParam(contact, "+sip.instance")
	return strings.Trim(instance, "<>")
}

// CheckExtensions refuses a request that requires what we lack (RFC 3261 8.2.2.3).
func (p *Parsed) CheckExtensions() *StatusError {
	unknown := slices.DeleteFunc(p.HeaderList("require"), func(tag string) bool {
		return slices.Contains(Extensions, strings.ToLower(tag))
	})
	if len(unknown) > 0 {
		return &StatusError{Status: 420, Headers: HeaderBuf{}.Add("Unsupported", strings.Join(unknown, ", "))}
	}
	return nil
}

// ReadRequest reads what the call procedures need of a request.
func (p *Parsed) ReadRequest(system *model.System) *StatusError {
	if encoding := FirstToken(p.Header("content-encoding")); encoding != "" && encoding != "identity" {
		return &StatusError{Status: 415, Headers: HeaderBuf{}.Add("Accept-Encoding", "identity")}
	}
	if err := p.ReadBody(); err != nil {
		return BodyError(err)
	}
	if p.Method == REFER {
		if err := p.readReferral(); err != nil {
			return err
		}
	}
	p.ReadPriority(system)
	switch {
	case FirstToken(p.Header("priv-answer-mode")) == "auto":
		p.Commencement = model.Commencement_FORCED
	case FirstToken(p.Header("answer-mode")) == "auto":
		p.Commencement = model.Commencement_AUTOMATIC
	case FirstToken(p.Header("answer-mode")) == "manual":
		p.Commencement = model.Commencement_MANUAL
	}
	return nil
}

// ReadResponse is ReadRequest for a response. One with a faulty body still ends
// its transaction, so it goes on without the body, and the error is for counting.
func (p *Parsed) ReadResponse() error {
	p.Unconfirmed = FirstToken(p.Header("p-answer-state")) == "unconfirmed"
	for _, value := range p.HeaderList("warning") {
		fields := strings.SplitN(value, " ", 3)
		if code, ok := LeadingNumber(fields[0]); ok && code/100 == 3 && len(fields) == 3 && len(p.Warnings) < maxWarnings {
			p.Warnings = append(p.Warnings, &model.Warning{Code: code, Text: Unquote(fields[2])})
		}
	}
	err := p.ReadBody()
	_, tagged := AddressParam(p.Header("contact"), "+g.3gpp.mcptt")
	p.McpttClient = tagged || p.Body.GetInfo() != nil
	p.Plain = !p.McpttClient && p.mayRefuseMultipart()
	if err != nil {
		p.Body = nil
		return err
	}
	if p.Body.Media == nil && len(p.RawBody) > 0 {
		p.Verbatim = &model.Part{ContentType: p.Header("content-type"), Content: slices.Clone(p.RawBody)}
	}
	return nil
}

// mayRefuseMultipart reports whether a response can mean that its sender reads no multipart body. RFC 3261 8.2.3 asks for 415.
// But a phone that takes the body for SDP finds that malformed or finds no codec in it, and some then report a fault of their own.
func (p *Parsed) mayRefuseMultipart() bool {
	switch p.Status {
	case 400, 415, 488, 500, 501, 606:
		return p.Method == INVITE && p.Header("retry-after") == "" // Who expects to take the same request later can read it.
	}
	return false
}

// ReadBody decodes the body into Message.Body, with its identities in canonical form.
func (p *Parsed) ReadBody() (err error) {
	p.Body, err = body.Decode(p.Header("content-type"), p.RawBody)
	if err != nil {
		return err
	}
	if i := p.Body.Info; i != nil { // A token is a secret, so it must not reach a shard, which may store the body.
		p.AccessToken, i.AccessToken = i.AccessToken, ""
	}
	if p.Method != REFER { // The URIs in its list carry headers, which readReferral still needs.
		p.canonicalise()
	}
	return nil
}

func (p *Parsed) canonicalise() {
	if i := p.Body.Info; i != nil {
		for _, id := range [...]*string{
			&i.RequestUri, &i.CallingUser, &i.CallingGroup, &i.CalledParty, &i.OriginatedBy, &i.CalledAlias, &i.CallingAlias,
			&i.AssociatedGroup,
		} {
			*id = Canonical(*id)
		}
	}
	if i := p.Body.DataInfo; i != nil {
		i.RequestUri, i.CallingUser, i.CallingGroup = Canonical(i.RequestUri), Canonical(i.CallingUser), Canonical(i.CallingGroup)
	}
	if presence := p.Body.Presence; presence != nil {
		presence.Entity = Canonical(presence.Entity)
	}
	regrouping := p.Body.Regrouping
	if regrouping != nil {
		regrouping.Id, regrouping.PreconfiguredGroup = Canonical(regrouping.Id), Canonical(regrouping.PreconfiguredGroup)
	}
	sortByMethod(p.Body.Recipients)
	for _, list := range [][]string{p.Body.Recipients.GetUris(), p.Body.Presence.GetListed(), regrouping.GetGroups(), regrouping.GetUsers()} {
		for i := range list {
			list[i] = Canonical(list[i])
		}
	}
}

// sortByMethod reads whom a list adds to an ad hoc call, and whom it takes out (TS 24.379 17.4.5).
// RFC 5368 has the method among a URI's parameters, and its own example among the headers.
func sortByMethod(list *model.ResourceList) {
	for _, entry := range list.GetUris() {
		for part := range strings.FieldsFuncSeq(entry, func(r rune) bool { return strings.ContainsRune(";?&>", r) }) {
			if strings.EqualFold(part, "method="+INVITE) {
				list.Invited = append(list.Invited, Canonical(entry))
				break
			}
			if strings.EqualFold(part, "method="+BYE) {
				list.Released = append(list.Released, Canonical(entry))
				break
			}
		}
	}
}

// Canonical returns the one spelling of an identity. Text that is no identity is
// returned as it is: it will match nobody, and so be refused as an unknown identity is.
func Canonical(identity string) string {
	if identity == "" {
		return ""
	}
	if id, err := uri.Canonical(identity); err == nil {
		return id
	}
	return identity
}

// ReadPriority takes the highest of our values in Resource-Priority, which may list other namespaces too.
func (p *Parsed) ReadPriority(system *model.System) {
	for _, level := range [...]model.Level{model.Emergency, model.ImminentPeril} {
		if p.HasToken("resource-priority", ResourcePriority(system, level)) {
			p.Priority = level.Enum()
			return
		}
	}
	if p.Header("resource-priority") != "" {
		p.Priority = model.Normal.Enum()
	}
}
