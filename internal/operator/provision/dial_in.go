package provision

import (
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// The keys phone_number and phone_callers, of a user or a group.

const maxCallers = 1000

// parseNumber returns an international number without its spaces and separators, or "".
func parseNumber(text string) string {
	if strings.ContainsAny(text, ";@") { // What follows either would be dropped unseen.
		return ""
	}
	return uri.E164("tel:" + strings.ReplaceAll(text, " ", ""))
}

// parsePrefix is parseNumber for the start of a number, which may have no digits.
func parsePrefix(text string) string {
	if text == "+" {
		return text
	}
	return parseNumber(text)
}

func (f field) phoneNumber() string {
	text, ok := f.text()
	number := parseNumber(text)
	if ok && number == "" {
		f.fault("%s is not an international number: write a plus sign and up to 15 digits, like +15550100", quote(text))
	}
	return number
}

// readDialIn returns nil if the entry has no number. The number may be one of the entry's own identities.
func (s *system) readDialIn(m mapping, own ...string) *model.DialIn {
	f, callers := m.get("phone_number"), readPhoneCallers(m.get("phone_callers"))
	if f.empty() && len(callers) > 0 {
		m.get("phone_callers").fault("there is no phone_number for them to call")
	}
	number := f.phoneNumber()
	if number == "" {
		return nil
	}
	if !slices.Contains(own, "tel:"+number) {
		s.claim(field{f.report, f.name, treeOf("tel:"+number, f.line)}, phoneNumber)
	}
	return &model.DialIn{Number: number, Callers: callers}
}

func readPhoneCallers(f field) (callers []string) {
	items := f.list()
	if len(items) > maxCallers {
		f.fault("a number has at most %d", maxCallers)
		return nil
	}
	for _, item := range items {
		text, ok := item.text()
		switch caller := parseCaller(text); {
		case !ok:
		case caller == "":
			item.fault("%s is not a number like +15550100, a prefix like +1555*, or %s", quote(text), model.AnyCaller)
		case slices.Contains(callers, caller):
			item.fault("%s is listed twice", caller)
		default:
			callers = append(callers, caller)
		}
	}
	return callers
}

func parseCaller(text string) string {
	start, isPrefix := strings.CutSuffix(text, "*")
	switch {
	case strings.EqualFold(text, model.AnyCaller):
		return model.AnyCaller
	case isPrefix && parsePrefix(start) != "":
		return parsePrefix(start) + "*"
	}
	return parseNumber(text)
}
