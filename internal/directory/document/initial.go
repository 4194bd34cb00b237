package document

import "holdfast/internal/model"

// Servers is where a handset finds the servers. All but the login's are one, at URL.
type Servers struct{ URL, Authorization, Token string }

// Initial returns the initial configuration (TS 24.484 7.2), which needs no login.
// It has no Default-user-profile, because the MCOP handset would fetch that without a token.
func Initial(system *model.System, at Servers, p Path) Document {
	settings := system.HandsetSettings()
	manager := at.URL
	if p.Owner == mcopDevice { // It subscribes at cms and gms, which other clients take for URLs.
		manager = system.ServiceIdentity
	}
	w := newWriter("mcptt-UE-initial-configuration", "xmlns", "urn:3gpp:mcptt:mcpttUEinitConfig:1.0", "domain", system.Domain)
	w.begin("on-network")
	w.within("Timers", func() { // The client's own, in seconds (TS 24.380 11.1.1).
		w.number("T100", 1)
		w.number("T101", 1)
		w.number("T103", 4)
		w.number("T104", 1)
		w.number("T132", 2)
	})
	w.begin("HPLMN", "PLMN", settings.Plmn)
	w.within("service", func() {
		w.text("MCPTT-to-con-ref", settings.McpttAccessPoint)
		w.text("MC-common-core-to-con-ref", settings.CoreAccessPoint)
		w.text("MC-ID-to-con-ref", settings.IdentityAccessPoint)
	})
	w.end()
	w.within("App-Server-Info", func() {
		w.text("idms-auth-endpoint", at.Authorization)
		w.text("idms-token-endpoint", at.Token)
		w.text("http-proxy", at.URL)
		w.text("gms", manager)
		w.text("cms", manager)
		w.text("kms", at.URL) // The schema demands one. It refuses every request, and says why.
		w.within("tls-tunnel-auth-method", func() { w.boolean("mutual-authentication", false) })
	})
	w.text("GMS-URI", system.ServiceIdentity)
	w.text("group-creation-XUI", system.ServiceIdentity)
	w.text("GMS-XCAP-root-URI", at.URL+Root)
	w.text("CMS-XCAP-root-URI", at.URL+Root)
	w.boolean("integrity-protection-enabled", false)
	w.boolean("confidentiality-protection-enabled", false)
	w.begin("anyExt")
	w.begin("MCPTT-Service-Details")
	w.boolean("IPv6-Required", false)
	w.text("Server-URI", system.ServiceIdentity)
	return newDocument(w.finish())
}
