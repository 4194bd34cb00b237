package report

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// WriteTable shows the values, then the spreads, then the warnings.
func (r *Report) WriteTable(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	fmt.Fprint(table, "holdfast-bench ", r.Scenario)
	for _, name := range slices.Sorted(maps.Keys(r.Settings)) {
		fmt.Fprintf(table, " --%s %s", name, r.Settings[name])
	}
	fmt.Fprintf(table, "   (%s, %d cores)\n", r.Platform, r.Cores)

	var values, spreads strings.Builder
	for _, f := range r.Figures {
		if s := f.Spread; s != nil {
			fmt.Fprintf(&spreads, "%s\t%d\t%s\t%s\t%s\t%s%s\n", f.Label, s.Count, digits(s.P50), digits(s.P95), digits(s.P99), digits(s.Max),
				f.targetText())
		} else {
			fmt.Fprintf(&values, "%s\t%s%s%s\n", f.Label, withUnit(*f.Value, f.Unit), f.rangeText(), f.targetText())
		}
	}
	if values.Len() > 0 {
		fmt.Fprint(table, "\n", &values)
	}
	if spreads.Len() > 0 {
		fmt.Fprint(table, "\nmilliseconds\tcount\tp50\tp95\tp99\tmax\n", &spreads)
	}
	for _, f := range r.Figures {
		if f.KPI != "" {
			fmt.Fprintf(table, "\nThe server's part of %s: %s ms at the 95th percentile, by %q.", f.KPI, digits(f.Spread.P95), f.Label)
		}
	}
	if slices.ContainsFunc(r.Figures, func(f *Figure) bool { return f.KPI != "" }) {
		fmt.Fprintln(table)
	}
	for _, warning := range r.Warnings {
		fmt.Fprintf(table, "\n%s\n", warning)
	}
	return table.Flush()
}

func (f *Figure) rangeText() string {
	if f.Range == nil {
		return ""
	}
	return fmt.Sprintf(" (%s to %s)", digits(f.Range[0]), digits(f.Range[1]))
}

// targetText returns a last cell, or nothing if the figure has no target.
func (f *Figure) targetText() string {
	t := f.Target
	if t == nil {
		return ""
	}
	outcome, statistic := "MISSED", ""
	if t.Met {
		outcome = "met"
	}
	if f.Spread != nil {
		statistic = t.Of + " "
	}
	return fmt.Sprintf("\ttarget %s: %sat most %s", outcome, statistic, withUnit(t.Limit, f.Unit))
}

func withUnit(value float64, unit string) string {
	if unit == "" || unit == "×" || strings.HasPrefix(unit, "%") {
		return digits(value) + unit
	}
	return digits(value) + " " + unit
}

// digits keeps three significant digits, and all of a whole part.
func digits(value float64) string {
	decimals := 0
	if value != math.Trunc(value) {
		decimals = max(0, 2-int(math.Floor(math.Log10(math.Abs(value)))))
	}
	return strconv.FormatFloat(value, 'f', decimals, 64)
}
