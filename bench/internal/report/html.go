package report

import (
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"io"
	"math"
	"os"
	"slices"
	"strings"
)

//go:embed report.html
var reportPage string

var page = template.Must(template.New("report").Funcs(template.FuncMap{"digits": digits, "withUnit": withUnit}).Parse(reportPage))

// The drawing area of a plot, in the units of its viewBox.
const plotWidth, plotHeight = 400, 160

// plot is one line, or else bars.
type plot struct {
	Title  string
	Line   string // The points of a polyline.
	Bars   []bar
	XTicks []tick
	YTicks []tick
}

type tick struct {
	At    float64
	Label string
}

type bar struct{ X, Y, Width, Height, Low, High, Target float64 }

// SaveHTML writes the report, with plots, to a file.
func (r *Report) SaveHTML(path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(r.writeHTML(file), file.Close())
}

// writeHTML writes a page that needs no other file, and no script.
func (r *Report) writeHTML(w io.Writer) error {
	var plots []plot
	var ratios []*Figure
	for _, f := range r.Figures {
		if f.Spread != nil && f.Spread.Count > 0 {
			plots = append(plots, percentilePlot(f))
		} else if f.Unit == "×" && f.Target != nil {
			ratios = append(ratios, f)
		}
	}
	if ratios != nil {
		plots = append(plots, ratioPlot(ratios))
	}
	for _, s := range r.Series {
		plots = append(plots, seriesPlot(s))
	}
	return page.Execute(w, struct {
		*Report
		Plots []plot
	}{r, plots})
}

// scale gives the plot a vertical axis from 0 to a round number, and returns where values lie on it.
func (p *plot) scale(highest float64) func(float64) float64 {
	step := math.Pow(10, math.Floor(math.Log10(max(highest, 1e-3))))
	if highest <= 2*step {
		step /= 2
	} else if highest > 5*step {
		step *= 2
	}
	top := step * max(math.Ceil(highest/step), 1)
	y := func(value float64) float64 { return math.Round(plotHeight*(1-value/top)*10) / 10 }
	for i := 0.0; i*step < top+step/2; i++ {
		p.YTicks = append(p.YTicks, tick{y(i * step), fmt.Sprintf("%.4g", i*step)})
	}
	return y
}

// draw spaces the values evenly.
func (p *plot) draw(values []float64) {
	y := p.scale(slices.Max(values))
	var line strings.Builder
	for i, value := range values {
		fmt.Fprintf(&line, "%.1f,%.1f ", plotWidth*float64(i)/float64(max(len(values)-1, 1)), y(value))
	}
	p.Line = line.String()
}

func percentilePlot(f *Figure) plot {
	p := plot{Title: f.Label + ": milliseconds, by percentile"}
	p.draw(f.Spread.Curve)
	for nines, label := range []string{"0%", "90%", "99%", "99.9%", "99.99%"} {
		p.XTicks = append(p.XTicks, tick{plotWidth * float64(nines) / curveNines, label})
	}
	return p
}

func seriesPlot(s *Series) plot {
	p := plot{Title: s.Label + ": " + s.Unit, XTicks: []tick{{0, "1 s"}, {plotWidth, fmt.Sprint(len(s.Values), " s")}}}
	p.draw(s.Values)
	return p
}

func ratioPlot(ratios []*Figure) plot {
	p, highest := plot{Title: "Ratios to the yardstick, with their ranges. The dashes are the targets"}, 1.0
	for _, f := range ratios {
		highest = max(highest, slices.Max(append([]float64{*f.Value, f.Target.Limit}, f.Range...)))
	}
	y, slot := p.scale(highest), plotWidth/float64(len(ratios))
	for i, f := range ratios {
		span := append([]float64{*f.Value}, f.Range...)
		p.Bars = append(p.Bars, bar{
			X: slot * (float64(i) + 0.2), Y: y(*f.Value), Width: slot * 0.6, Height: plotHeight - y(*f.Value),
			Low: y(slices.Min(span)), High: y(slices.Max(span)), Target: y(f.Target.Limit),
		})
		p.XTicks = append(p.XTicks, tick{slot * (float64(i) + 0.5), strings.ReplaceAll(strings.TrimSuffix(f.Key, "_ratio"), "_", " ")})
	}
	return p
}
