package provision

import (
	"cmp"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
)

const (
	defaultRingTimeout = time.Minute
	maxRingTimeout     = time.Hour
	defaultTalkTime    = 30 * time.Second
	// maxTalkTime fits the 16 bits of seconds in a Floor Granted (TS 24.380 8.2.3.3).
	maxTalkTime      = 18 * time.Hour
	maxCallTime      = 30 * 24 * time.Hour
	mostAffiliations = 10_000
	mostGroupCalls   = 10_000

	defaultLocationInterval  = 30 * time.Second
	defaultLocationFreshness = 5 * time.Minute
	maxLocationTime          = 24 * time.Hour
)

// codecs are spelled as in an rtpmap.
var codecs = []string{"AMR-WB", "EVS", "AMR", "opus", "G722", "PCMA", "PCMU"}

// recordNames is in the order of model.System_Record.
var recordNames = []string{"off", "emergencies", "all"}

func (s *system) readSettings(f field) {
	settings, _ := f.mapping("adhoc", "service_identity", "pre_established_identity", "ring_timeout", "first_floor", "emergency_behaviour",
		"resource_priority", "codecs", "private_max_talk_time", "location_interval", "location_freshness",
		"media_encryption", "digest_algorithms", "private_max_call_time", "max_affiliations", "max_group_calls", "record",
		"isolated_operation", "message_lifetime", "handsets")
	sys := s.System
	sys.ServiceIdentity = cmp.Or(settings.get("service_identity").identity(), "sip:mcptt@"+sys.Domain)
	s.owners[sys.ServiceIdentity] = owner{use: serviceIdentity}
	preestablished := settings.get("pre_established_identity")
	sys.PreestablishedIdentity = cmp.Or(preestablished.identity(), "sip:pre-established@"+sys.Domain)
	if sys.PreestablishedIdentity == sys.ServiceIdentity {
		f.fault("service_identity and pre_established_identity must differ")
	}
	s.owners[sys.PreestablishedIdentity] = owner{use: serviceIdentity}
	sys.AdHoc = settings.get("adhoc").adHocSettings()
	sys.Handsets = settings.get("handsets").handsetSettings()
	sys.RingTimeout = settings.get("ring_timeout").milliseconds(defaultRingTimeout, maxRingTimeout)
	sys.CalleeTalksFirst = settings.get("first_floor").oneOf("caller", "callee") == "callee"
	sys.PublishedEmergency = settings.get("emergency_behaviour").oneOf("draft", "published") == "published"
	sys.PrivateMaxTalkTime = settings.get("private_max_talk_time").milliseconds(defaultTalkTime, maxTalkTime)
	s.readLocationTimes(settings.get("location_interval"), settings.get("location_freshness"))
	s.readPriorities(settings.get("resource_priority"))
	s.readCodecs(settings.get("codecs"))
	sys.MediaEncryption = settings.get("media_encryption").systemEncryption()
	s.readDigestAlgorithms(settings.get("digest_algorithms"))
	sys.PrivateMaxCallTime = settings.get("private_max_call_time").millisecondsOrNever(0, maxCallTime)
	sys.MaxAffiliations = settings.get("max_affiliations").number(0, 0, mostAffiliations)
	sys.MaxGroupCalls = settings.get("max_group_calls").number(0, 0, mostGroupCalls)
	sys.Record = model.System_Record(max(0, slices.Index(recordNames, settings.get("record").oneOf(recordNames...))))
	sys.IsolatedOperation = settings.get("isolated_operation").isolatedOperation()
	sys.MessageLifetime = settings.get("message_lifetime").messageLifetime()
}

// isolatedOperationNames is in the order of the values.
var isolatedOperationNames = []string{"all", "emergencies", "off"}

func (f field) isolatedOperation() model.IsolatedOperation {
	return model.IsolatedOperation(max(slices.Index(isolatedOperationNames, f.oneOf(isolatedOperationNames...)), 0))
}

func (s *system) readDigestAlgorithms(f field) {
	for _, item := range f.list() {
		switch algorithm := item.oneOf(model.MD5, model.SHA256); {
		case slices.Contains(s.System.DigestAlgorithms, algorithm):
			item.fault("%s is listed twice", algorithm)
		case algorithm != "":
			s.System.DigestAlgorithms = append(s.System.DigestAlgorithms, algorithm)
		}
	}
	if f.kind == listKind && len(f.items) == 0 {
		f.fault("nobody can authenticate without an algorithm; leave the key out to accept both")
	}
}

func (s *system) readLocationTimes(interval, freshness field) {
	s.System.LocationInterval = interval.millisecondsOrNever(defaultLocationInterval, maxLocationTime)
	s.System.LocationFreshness = freshness.milliseconds(defaultLocationFreshness, maxLocationTime)
	if s.System.LocationInterval > s.System.LocationFreshness {
		interval.warnings.add(max(interval.line, freshness.line),
			"location_interval is longer than location_freshness, so each report goes stale before the next")
	}
}

func (s *system) readPriorities(f field) {
	levels, _ := f.mapping("normal", "imminent_peril", "emergency")
	normal := cmp.Or(levels.get("normal").resourcePriority(), "mcpttp.0")
	peril := cmp.Or(levels.get("imminent_peril").resourcePriority(), "mcpttp.14")
	emergency := cmp.Or(levels.get("emergency").resourcePriority(), "mcpttp.15")
	if normal == peril || normal == emergency || peril == emergency {
		f.fault("normal (%s), imminent_peril (%s) and emergency (%s) must differ", normal, peril, emergency)
	}
	s.System.NormalPriority, s.System.ImminentPerilPriority, s.System.EmergencyPriority = normal, peril, emergency
}

var (
	anyPriority   = regexp.MustCompile(`^[\w-]+\.[\w-]+$`)         // RFC 4412 3.1
	mcpttPriority = regexp.MustCompile(`^mcptt[pq]\.(\d|1[0-5])$`) // RFC 8101 3
)

func (f field) resourcePriority() string {
	text, ok := f.text()
	value := strings.ToLower(text)
	if mcpttPriority.MatchString(value) || anyPriority.MatchString(value) && !strings.HasPrefix(value, "mcptt") {
		return value
	}
	if ok {
		f.fault("%s is not a Resource-Priority value, such as mcpttp.0 to mcpttp.15", quote(text))
	}
	return ""
}

func (s *system) readCodecs(f field) {
	for _, item := range f.list() {
		if codec := item.codec(); slices.Contains(s.System.Codecs, codec) {
			item.fault("%s is listed twice", codec)
		} else if codec != "" {
			s.System.Codecs = append(s.System.Codecs, codec)
		}
	}
	if f.kind == listKind && len(f.items) == 0 {
		f.fault("no call is possible without a codec; leave the key out to allow them all")
	}
	if len(s.System.Codecs) == 0 {
		s.System.Codecs = slices.Clone(codecs)
	}
}

func (f field) codec() string {
	if strings.EqualFold(f.node.text, "G.722") {
		return "G722"
	}
	if name := strings.ToUpper(strings.ReplaceAll(f.node.text, ".", "")); name == "G711" || name == "G729" { // Each is one letter from G722.
		f.fault("%s is not the name of a codec that Holdfast has; use one of %s, where PCMA and PCMU are G.711", name, strings.Join(codecs, ", "))
		return ""
	}
	return f.oneOf(codecs...)
}

func (s *system) readTrustedCores(f field) {
	for _, item := range f.list() {
		text, ok := item.text()
		prefix, err := netip.ParsePrefix(text)
		if addr, notAddr := netip.ParseAddr(text); notAddr == nil && addr.Zone() == "" {
			prefix, err = addr.Unmap().Prefix(addr.Unmap().BitLen())
		}
		switch {
		case !ok:
		case err != nil || prefix.Addr().Is4In6():
			item.fault("%s is not an IP address, or a prefix like 192.0.2.0/24", quote(text))
		case prefix != prefix.Masked():
			item.fault("%s is ambiguous: write %s for the host, or %s for its network", prefix, prefix.Addr(), prefix.Masked())
		default:
			if prefix.Bits() == 0 {
				f.warnings.add(item.line, "trusted_cores: %s lets anyone claim any identity, with no password", prefix)
			}
			s.System.TrustedCores = append(s.System.TrustedCores, prefix.String())
		}
	}
}
