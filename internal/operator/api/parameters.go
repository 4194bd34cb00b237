package api

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// booleanParameters are the parameters that are true or false.
var booleanParameters = []string{
	"dry_run", "prune", "in_parts", "progress", "local", "activated_only", "follow", "emergency", "partial",
	"brief",
}

func isTrue(r *http.Request, key string) bool { return r.URL.Query().Get(key) == "true" }

// allowParameters refuses any other query parameter. To ignore one would carry out what
// was meant as a dry run, or give a plausible answer to another question.
func allowParameters(known []string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := checkQuery(r.URL.RawQuery, known); err != nil {
			fail(w, http.StatusBadRequest, err.Error())
			return
		}
		next.ServeHTTP(w, r)
	})
}

func checkQuery(rawQuery string, known []string) error {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return err
	}
	for key, values := range query {
		switch {
		case len(known) == 0:
			return fmt.Errorf("the parameter %q is unknown; this route takes none", key)
		case !slices.Contains(known, key):
			return fmt.Errorf("the parameter %q is unknown; use %s", key, orList(known))
		case len(values) > 1:
			return fmt.Errorf("%s: give it only once", key)
		case slices.Contains(booleanParameters, key) && values[0] != "true" && values[0] != "false":
			return fmt.Errorf("%s: %q is neither true nor false", key, values[0])
		}
	}
	return nil
}

// orList gives "a, b or c".
func orList(words []string) string {
	last := len(words) - 1
	if last == 0 {
		return words[0]
	}
	return strings.Join(words[:last], ", ") + " or " + words[last]
}

func pageSize(w http.ResponseWriter, r *http.Request) (limit int, ok bool) {
	limit, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("limit"), strconv.Itoa(defaultPage)))
	ok = err == nil && limit >= 1 && limit <= maxPage
	if !ok {
		fail(w, http.StatusBadRequest, fmt.Sprintf("limit: write a number from 1 to %d", maxPage))
	}
	return limit, ok
}

const day = 24 * time.Hour

// parseDuration also takes whole days, as in 90d.
func parseDuration(text string) (time.Duration, error) {
	if number, inDays := strings.CutSuffix(text, "d"); inDays {
		days, err := strconv.ParseUint(number, 10, 16)
		if err != nil {
			return 0, err
		}
		return time.Duration(days) * day, nil
	}
	return time.ParseDuration(text)
}

func parseTime(text string) (time.Time, error) {
	if ago, err := parseDuration(text); err == nil {
		return time.Now().Add(-ago.Abs()), nil
	}
	for _, layout := range [...]string{time.RFC3339Nano, time.DateOnly} {
		if at, err := time.Parse(layout, strings.Replace(text, " ", "+", 1)); err == nil { // An unescaped + arrives as a space.
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a time like 2030-05-01T14:00:00Z, a date in UTC, or an age like 90m or 7d", text)
}
