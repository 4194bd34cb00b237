package main

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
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
	Series   []*series         `json:"series,omitempty"`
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
	KPI    string    `json:"kpi,omitempty"` // What it is the server's part of.
	Target *target   `json:"target,omitempty"`
}

type spread struct {
	Count int     `json:"count"`
	P50   float64 `json:"p50"`
	P95   float64 `json:"p95"`
	P99   float64 `json:"p99"`
	Max   float64 `json:"max"`
	// Curve is the percentiles from 0 to 99.99, in ten even steps for each nine.
	Curve []float64 `json:"curve"`
}

const curveNines = 4

// series has a value for each second.
type series struct {
	Label  string    `json:"label"`
	Unit   string    `json:"unit"`
	Values []float64 `json:"values"`
}

// The KPIs of TS 22.179 6.15. They run from end to end, so no figure of a server's can show that one is met.
const (
	accessTime     = "KPI 1, access time (300 ms)"
	endToEndAccess = "KPI 2, end-to-end access time (1,000 ms)"
	mouthToEar     = "KPI 3, mouth to ear (300 ms)"
	lateEntry      = "KPI 4, late entry (150 ms)"
)

func (f *figure) partOf(kpi string) *figure {
	f.KPI = kpi
	return f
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
	s := &spread{Count: h.count(), P50: at(50), P95: at(95), P99: at(99), Max: at(100)}
	for step := range 10*curveNines + 1 {
		s.Curve = append(s.Curve, at(100-100*math.Pow(10, -float64(step)/10)))
	}
	return r.add(&figure{Key: key, Label: label, Unit: "ms", Spread: s})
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
