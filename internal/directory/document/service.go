package document

import (
	"strings"

	"holdfast/internal/model"
)

// serviceConfiguration writes the document of TS 24.484 8.4.
func serviceConfiguration(system *model.System) []byte {
	w := newWriter("service-configuration-info", "xmlns", "urn:3gpp:ns:mcpttServiceConfig:1.0")
	w.begin("service-configuration-params", "domain", system.Domain)
	w.begin("on-network")
	w.within("private-call", func() {
		w.duration("max-duration-with-floor-control", system.PrivateMaxCallTime)
		w.duration("max-duration-without-floor-control", system.PrivateMaxCallTime)
	})
	w.within("fc-timers-counters", w.floorTimers)
	w.within("signalling-protection", func() {
		w.boolean("confidentiality-protection", false)
		w.boolean("integrity-protection", false)
	})
	w.within("protection-between-mcptt-servers", func() {
		w.boolean("allow-signalling-protection", false)
		w.boolean("allow-floor-control-protection", false)
	})
	w.resourcePriority("emergency-resource-priority", system.EmergencyPriority)
	w.resourcePriority("imminent-peril-resource-priority", system.ImminentPerilPriority)
	w.resourcePriority("normal-resource-priority", system.NormalPriority)
	return w.finish()
}

// floorTimers must also write those of dual floor control and of MBMS, which this server never runs.
func (w *writer) floorTimers() {
	w.duration("T1-end-of-rtp-media", model.EndOfMediaTime)
	w.duration("T3-stop-talking-grace", model.GraceTime)
	w.duration("T7-floor-idle", model.IdleInterval)
	w.duration("T8-floor-revoke", model.RevokeInterval)
	w.duration("T11-end-of-RTP-dual", model.EndOfMediaTime)
	w.duration("T12-stop-talking-dual", 30*model.Second)
	w.duration("T15-conversation", 30*model.Second)
	w.duration("T16-map-group-to-bearer", model.Second/2)
	w.duration("T17-unmap-group-to-bearer", model.Second/5)
	w.duration("T20-floor-granted", model.GrantedInterval)
	w.duration("T55-connect", model.CallControlInterval)
	w.duration("T56-disconnect", model.CallControlInterval)
	w.number("C7-floor-idle", model.IdleRepeats)
	w.number("C17-unmap-group-to-bearer", 3)
	w.number("C20-floor-granted", model.GrantedTries)
	w.number("C55-connect", model.CallControlTries)
	w.number("C56-disconnect", model.CallControlTries)
}

func (w *writer) resourcePriority(name, value string) {
	namespace, priority, _ := strings.Cut(value, ".")
	w.within(name, func() {
		w.text("resource-priority-namespace", namespace)
		w.text("resource-priority-priority", priority)
	})
}
