package fsm

import "holdfast/internal/model"

// Reading and writing emergency-ind, imminentperil-ind and alert-ind (TS 24.379 annex F.1).

// levelOf returns the condition that an Info affirms.
func levelOf(info *model.Info) model.Level {
	switch {
	case info.Emergency == model.True:
		return model.Emergency
	case info.ImminentPeril == model.True:
		return model.ImminentPeril
	}
	return model.Normal
}

func indication(info *model.Info, level model.Level) model.Indication {
	if level == model.Emergency {
		return info.Emergency
	}
	return info.ImminentPeril
}

func indicate(info *model.Info, level model.Level, value model.Indication) *model.Info {
	switch level {
	case model.Emergency:
		info.Emergency = value
	case model.ImminentPeril:
		info.ImminentPeril = value
	}
	return info
}

// levelAfter returns the level that an Info leaves a call at.
func levelAfter(level model.Level, info *model.Info) model.Level {
	switch {
	case info == nil:
	case levelOf(info) != model.Normal:
		return levelOf(info)
	case level != model.Normal && indication(info, level) == model.False:
		return model.Normal
	}
	return level
}

// grantedLevel returns the level after a 200, which need not repeat what was asked.
func grantedLevel(level model.Level, asked *model.Info, res *model.Message) model.Level {
	if level == model.Emergency && levelOf(asked) == model.ImminentPeril {
		asked = nil
	}
	return levelAfter(levelAfter(level, asked), res.Body.GetInfo())
}

// contradicts reports indications that cannot both be meant. TS 24.379 6.3.3.1.17
// lists more, but real clients send those, and mean something clear.
func contradicts(info *model.Info) bool {
	return info.GetEmergency() == model.True && info.GetImminentPeril() == model.True ||
		info.GetEmergency() == model.False && info.GetAlert() == model.True
}
