package model

import (
	"errors"
	"regexp"
	"strings"
)

// NoAgency is how a change says that a record belongs to the whole system again. It is stored as "".
const NoAgency = "none"

var agencyName = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,31}$`)

// ParseAgency returns an agency's name as it is stored. The error reads on from the quoted text.
func ParseAgency(text string) (string, error) {
	name := strings.ToLower(strings.TrimSpace(text))
	switch {
	case name == NoAgency:
		return "", nil
	case !agencyName.MatchString(name):
		return "", errors.New("is not an agency's name: write up to 32 of a to z, 0 to 9, - and _, such as fire, or " + NoAgency)
	}
	return name, nil
}
