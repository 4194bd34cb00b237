package main

import (
	"encoding/json"
	"fmt"
	"io"
	"runtime"
	"slices"
	"time"
)

const percentOfCore = "% of a core"

// report is the outcome of one scenario, as plain data.
type report struct {
	Scenario string            `json:"scenario"`
	Settings map[string]string `json:"settings"`
	Platform string            `json:"platform"`
	Cores    int               `json:"cores"`
	Figures  []*figure         `json:"figures"`
	Warnings []string          `json:"warnings"`
}

// figure has either a Value or a Spread.
type figure struct {
	Key    string    `json:"key"`
	Label  string    `json:"label"`
	Unit   string    `json:"unit,omitempty"`
	Value  *float64  `json:"value,omitempty"`
	Range  []float64 `json:"range,omitempty"` // The least and the greatest, where Value is a median.
	Spread *spread   `json:"spread,omitempty"`
	Target *target   `json:"target,omitempty"`
}

type spread struct {
	Count int     `json:"count"`
	P50   float64 `json:"p50"`
	P95   float64 `json:"p95"`
	P99   float64 `json:"p99"`
	Max   float64 `json:"max"`
}

// target is an upper limit on one statistic of a figure.
type target struct {
	Of    string  `json:"of"`
	Limit float64 `json:"limit"`
	Met   bool    `json:"met"`
}

func newReport(scenario string) *report {
	return &report{
		Scenario: scenario, Settings: map[string]string{}, Warnings: []string{},
		Platform: runtime.GOOS + "/" + runtime.GOARCH, Cores: runtime.NumCPU(),
	}
}

func (r *report) add(f *figure) *figure {
	r.Figures = append(r.Figures, f)
	return f
}

func (r *report) value(key, label string, value float64, unit string) *figure {
	return r.add(&figure{Key: key, Label: label, Unit: unit, Value: &value})
}

func (r *report) median(key, label string, values []float64, unit string) *figure {
	slices.Sort(values)
	f := r.value(key, label, (values[len(values)/2]+values[(len(values)-1)/2])/2, unit)
	if len(values) > 1 {
		f.Range = []float64{values[0], values[len(values)-1]}
	}
	return f
}

func (r *report) count(key, label string, n int) { r.value(key, label, float64(n), "") }

func (r *report) spread(key, label string, h *histogram) *figure {
	at := func(p float64) float64 { return milliseconds(h.percentile(p)) }
	return r.add(&figure{Key: key, Label: label, Unit: "ms", Spread: &spread{h.count(), at(50), at(95), at(99), at(100)}})
}

func (r *report) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

func (f *figure) wantAtMost(limit float64)           { f.want("value", *f.Value, limit) }
func (f *figure) wantP99(limit time.Duration)        { f.want("p99", f.Spread.P99, milliseconds(limit)) }
func (f *figure) wantMax(limit time.Duration)        { f.want("max", f.Spread.Max, milliseconds(limit)) }
func (f *figure) want(of string, got, limit float64) { f.Target = &target{of, limit, got <= limit} }

func (r *report) writeJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r)
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
