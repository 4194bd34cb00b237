package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

const timeForms = "14:30, 'yesterday 14:30', '2030-05-01 14:30', 2030-05-01T14:30:00Z, a date in UTC, or an age such as 90m or '2 days ago'"

// timeValue is a flag for a time as people type it. It holds that time as the API takes it.
// The command resolves it, because only the command knows the time zone of whoever typed it.
type timeValue struct {
	flag, text string
}

func defineTime(flags *pflag.FlagSet, name, usage string) {
	flags.Var(&timeValue{flag: name}, name, usage)
}

func (v *timeValue) String() string { return v.text }
func (v *timeValue) Type() string   { return "string" }

func (v *timeValue) Set(typed string) error {
	text, isLocal, err := resolveTime(typed, time.Now(), v.flag == "to")
	if isLocal { // A date alone is in UTC, so say which zone this one was taken to be in.
		fmt.Fprintf(os.Stderr, "--%s is %s\n", v.flag, text)
	}
	v.text = text
	return err
}

var (
	ageInWords = regexp.MustCompile(`^(\d{1,5}) *(s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?|w|weeks?)$`)
	ageUnits   = map[byte]time.Duration{'s': time.Second, 'm': time.Minute, 'h': time.Hour, 'd': 24 * time.Hour, 'w': 7 * 24 * time.Hour}
	dayAndTime = regexp.MustCompile(`^(today|yesterday|\d{4}-\d\d-\d\d)?[ t]*(?:at )?(\d.*?)? *(z|utc|[+-]\d\d:?\d\d)?$`)
)

// resolveTime takes a time of day for the last that has been, unless it ends a period. isLocal says that it has used now's zone.
func resolveTime(typed string, now time.Time, isEnd bool) (text string, isLocal bool, _ error) {
	typed = strings.Join(strings.Fields(typed), " ")
	for _, layout := range [...]string{time.RFC3339Nano, time.DateOnly} {
		if _, err := time.Parse(layout, typed); err == nil {
			return typed, false, nil
		}
	}
	words := strings.ToLower(typed)
	age := strings.TrimPrefix(strings.TrimSuffix(words, " ago"), "-")
	if _, err := time.ParseDuration(age); err == nil || words == "" {
		return age, false, nil
	}
	if match := ageInWords.FindStringSubmatch(age); match != nil {
		n, _ := strconv.ParseInt(match[1], 10, 64) // It has at most five digits.
		return fmt.Sprint(n*int64(ageUnits[match[2][0]]/time.Second), "s"), false, nil
	}
	if words == "now" {
		return "0s", false, nil
	}
	match := dayAndTime.FindStringSubmatch(words)
	if match == nil || match[1]+match[2] == "" {
		return "", false, errors.New("write " + timeForms)
	}
	at, err := timeOn(match[1], match[2], now.In(zoneOf(match[3], now.Location())))
	if err != nil {
		return "", false, errors.New("write " + timeForms)
	}
	if match[1] == "" && !isEnd && at.After(now) {
		at = at.AddDate(0, 0, -1)
	}
	return at.Format(time.RFC3339), match[3] == "", nil
}

func zoneOf(text string, local *time.Location) *time.Location {
	if text == "" {
		return local
	}
	at, _ := time.Parse("-0700", strings.ReplaceAll(text, ":", "")) // The words z and utc give the zero time, which is in UTC.
	_, offset := at.Zone()
	return time.FixedZone("", offset)
}

// timeOn takes today for no day, and midnight for no time of day.
func timeOn(day, clock string, now time.Time) (_ time.Time, err error) {
	date := now
	switch day {
	case "", "today":
	case "yesterday":
		date = now.AddDate(0, 0, -1)
	default:
		date, err = time.Parse(time.DateOnly, day)
		if err != nil {
			return time.Time{}, err
		}
	}
	var t time.Time
	for _, layout := range [...]string{"15:04", "15:04:05", "3:04pm", "3pm", ""} {
		t, err = time.Parse(layout, strings.ReplaceAll(clock, " ", ""))
		if err == nil {
			break
		}
	}
	return time.Date(date.Year(), date.Month(), date.Day(), t.Hour(), t.Minute(), t.Second(), 0, now.Location()), err
}
