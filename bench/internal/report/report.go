// Package report holds the figures of one run of holdfast-bench, and shows them as a table, as JSON or as a page with plots.
package report

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"runtime"
	"slices"
	"time"
)

// PercentOfCore is the unit of CPU load.
const PercentOfCore = "% of a core"

// Report is the outcome of one scenario, as plain data.
type Report struct {
	Scenario string            `json:"scenario"`
	Settings map[string]string `json:"settings"`
	Platform string            `json:"platform"`
	Cores    int               `json:"cores"`
	Figures  []*Figure         `json:"figures"`
	Series   []*Series         `json:"series,omitempty"`
	Warnings []string          `json:"warnings"`
}

// Figure has either a Value or a Spread.
type Figure struct {
	Key    string    `json:"key"`
	Label  string    `json:"label"`
	Unit   string    `json:"unit,omitempty"`
	Value  *float64  `json:"value,omitempty"`
	Range  []float64 `json:"range,omitempty"` // The least and the greatest, where Value is a median.
	Spread *Spread   `json:"spread,omitempty"`
	KPI    string    `json:"kpi,omitempty"` // What it is the server's part of.
	Target *Target   `json:"target,omitempty"`
}

// Spread is the distribution of some durations, in milliseconds.
type Spread struct {
	Count int     `json:"count"`
	P50   float64 `json:"p50"`
	P95   float64 `json:"p95"`
	P99   float64 `json:"p99"`
	Max   float64 `json:"max"`
	// Curve is the percentiles from 0 to 99.99, in ten even steps for each nine.
	Curve []float64 `json:"curve"`
}

const curveNines = 4

// Series has a value for each second.
type Series struct {
	Label  string    `json:"label"`
	Unit   string    `json:"unit"`
	Values []float64 `json:"values"`
}

// The KPIs of TS 22.179 6.15. They run from end to end, so no figure of a server's can show that one is met.
const (
	AccessTime     = "KPI 1, access time (300 ms)"
	EndToEndAccess = "KPI 2, end-to-end access time (1,000 ms)"
	MouthToEar     = "KPI 3, mouth to ear (300 ms)"
	LateEntry      = "KPI 4, late entry (150 ms)"
)

// PartOf says which KPI the figure is the server's part of.
func (f *Figure) PartOf(kpi string) *Figure {
	f.KPI = kpi
	return f
}

// Target is an upper limit on one statistic of a figure.
type Target struct {
	Of    string  `json:"of"`
	Limit float64 `json:"limit"`
	Met   bool    `json:"met"`
}

// New returns a report without figures.
func New(scenario string) *Report {
	return &Report{
		Scenario: scenario, Settings: map[string]string{}, Warnings: []string{},
		Platform: runtime.GOOS + "/" + runtime.GOARCH, Cores: runtime.NumCPU(),
	}
}

func (r *Report) add(f *Figure) *Figure {
	r.Figures = append(r.Figures, f)
	return f
}

// Value adds a single number.
func (r *Report) Value(key, label string, value float64, unit string) *Figure {
	return r.add(&Figure{Key: key, Label: label, Unit: unit, Value: &value})
}

// Median adds the median of some values, with their range. It sorts the values.
func (r *Report) Median(key, label string, values []float64, unit string) *Figure {
	slices.Sort(values)
	f := r.Value(key, label, (values[len(values)/2]+values[(len(values)-1)/2])/2, unit)
	if len(values) > 1 {
		f.Range = []float64{values[0], values[len(values)-1]}
	}
	return f
}

// Count adds a whole number.
func (r *Report) Count(key, label string, n int) { r.Value(key, label, float64(n), "") }

// Spread adds the percentiles of a histogram.
func (r *Report) Spread(key, label string, h *Histogram) *Figure {
	at := func(p float64) float64 { return Milliseconds(h.Percentile(p)) }
	s := &Spread{Count: h.Count(), P50: at(50), P95: at(95), P99: at(99), Max: at(100)}
	for step := range 10*curveNines + 1 {
		s.Curve = append(s.Curve, at(100-100*math.Pow(10, -float64(step)/10)))
	}
	return r.add(&Figure{Key: key, Label: label, Unit: "ms", Spread: s})
}

// AddSeries adds a value for each second of the run.
func (r *Report) AddSeries(label string, values []float64, unit string) {
	r.Series = append(r.Series, &Series{label, unit, values})
}

// Warn adds a sentence that qualifies the figures.
func (r *Report) Warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// WantAtMost sets a target for the value.
func (f *Figure) WantAtMost(limit float64) { f.want("value", *f.Value, limit) }

// WantP99 sets a target for the 99th percentile.
func (f *Figure) WantP99(limit time.Duration) { f.want("p99", f.Spread.P99, Milliseconds(limit)) }

// WantMax sets a target for the longest duration.
func (f *Figure) WantMax(limit time.Duration) { f.want("max", f.Spread.Max, Milliseconds(limit)) }

func (f *Figure) want(of string, got, limit float64) {
	f.Target = &Target{of, limit, got <= limit}
}

// WriteJSON writes the whole report.
func (r *Report) WriteJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r)
}

// Milliseconds keeps the fraction.
func Milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
