package main

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

var nineInTheMorning = time.Date(2030, 5, 1, 9, 0, 0, 0, time.FixedZone("", 2*60*60))

func TestATimeIsTakenAsPeopleTypeIt(t *testing.T) {
	for typed, want := range map[string]string{
		"2030-05-01T14:00:00Z": "2030-05-01T14:00:00Z", "2030-05-01": "2030-05-01", "90m": "90m", "7d": "604800s",
		"2 Hours ago": "7200s", "1h30m ago": "1h30m", "now": "0s",
		"8:15": "2030-05-01T08:15:00+02:00", "23:00": "2030-04-30T23:00:00+02:00", "today": "2030-05-01T00:00:00+02:00",
		"Yesterday at 2:30 PM": "2030-04-30T14:30:00+02:00", "2030-04-02 14:00": "2030-04-02T14:00:00+02:00",
		"2030-04-02T14:00:30": "2030-04-02T14:00:30+02:00", "2030-04-02 14:00 UTC": "2030-04-02T14:00:00Z",
		"2030-04-02 14:00 -0500": "2030-04-02T14:00:00-05:00",
		"01/02/2030":             "", "14": "", "25:00": "", "2030-02-30 10:00": "", "3 months ago": "", "utc": "",
	} {
		got, _, err := resolveTime(typed, nineInTheMorning, false)
		assert.Equal(t, want, got, typed)
		assert.Equal(t, want == "", err != nil, typed)
	}
	end, _, _ := resolveTime("10:00", nineInTheMorning, true)
	assert.Equal(t, "2030-05-01T10:00:00+02:00", end)
}

func FuzzResolveTime(f *testing.F) {
	f.Add("yesterday at 2:30 pm +02:00")
	f.Add("2 days ago")
	f.Fuzz(func(t *testing.T, typed string) {
		if text, _, err := resolveTime(typed, nineInTheMorning, false); err != nil {
			assert.Empty(t, text)
		}
	})
}
