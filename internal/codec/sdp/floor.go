package sdp

import (
	"strings"

	"holdfast/internal/model"
)

// readFloorParameters reads the fmtp of TS 24.380 12.1.2. Clients separate its
// parameters with semicolons, colons or blanks.
func readFloorParameters(floor *model.FloorChannel, fmtp string) {
	separates := func(r rune) bool { return r == ';' || r == ':' || r == ' ' || r == '\t' }
	for parameter := range strings.FieldsFuncSeq(fmtp, separates) {
		switch name, value, _ := strings.Cut(parameter, "="); strings.ToLower(name) {
		case "mc_queueing", "mc_queuing", "mc_queing":
			floor.Queueing = true
		case "mc_priority":
			if priority, ok := number(value, 8); ok {
				floor.Priority = &priority
			}
		case "mc_granted":
			floor.Granted = true
		case "mc_implicit_request":
			floor.ImplicitRequest = true
		case "mc_ssrc":
			floor.Ssrc, _ = number(value, 32)
		case "mc_floor_ssrc":
			floor.FloorSsrc, _ = number(value, 32)
		case "mc_no_floor_ctrl":
			floor.NoFloorControl = true
		}
	}
}

func (w writer) floor(f *model.FloorChannel, sessionAddress string) writer {
	w = w.text("m=application ").number(f.Port).line(" udp MCPTT")
	w = w.connectionUnless(sessionAddress, f.Address)

	const opening = "a=fmtp:MCPTT "
	before := opening
	for _, p := range [...]struct {
		present bool
		name    string
		value   *uint32
	}{
		{f.Queueing, "mc_queueing", nil},
		{f.Priority != nil, "mc_priority", f.Priority},
		{f.Granted, "mc_granted", nil},
		{f.ImplicitRequest, "mc_implicit_request", nil},
		{f.Ssrc != 0, "mc_ssrc", &f.Ssrc},
		{f.FloorSsrc != 0, "mc_floor_ssrc", &f.FloorSsrc},
		{f.NoFloorControl, "mc_no_floor_ctrl", nil},
	} {
		if !p.present {
			continue
		}
		w, before = w.text(before).text(p.name), ";"
		if p.value != nil {
			w = w.text("=").number(*p.value)
		}
	}
	if before == opening {
		return w
	}
	return w.end()
}
