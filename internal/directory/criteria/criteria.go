// Package criteria reads the call-participants-criterias of an ad hoc call or alert, whose meaning TS 24.379 17.4.2.2 leaves
// to local policy, and finds the users who match them (find.go). It is pure.
//
// Criteria are a list such as "within:5000,alias:driver.*". A user must match one item of each kind that the list has.
package criteria

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// The limits.
const (
	MaxLength = 1000 // Bytes.
	MaxItems  = 16
	MaxRadius = 1_000_000 // Metres.
)

// Criteria has the items of a list, by kind.
type Criteria struct {
	areas   []string
	circles []circle
	aliases []*regexp.Regexp
	// members and affiliated name groups.
	members, affiliated []string
	// included names users and aliases who match whatever the other kinds say.
	included []string
}

// circle has no centre if it lies around the caller.
type circle struct {
	centre *model.Position
	radius float64
}

var errKinds = errors.New("write area:NAME, within:METRES, circle:LATITUDE/LONGITUDE/METRES, alias:PATTERN, " +
	"member:GROUP, affiliated:GROUP or include:ID")

// Parse reads a list. A name with no domain is taken to be in the one that is given.
func Parse(text, domain string) (*Criteria, error) {
	items := strings.FieldsFunc(text, func(r rune) bool { return r == ',' })
	switch {
	case len(text) > MaxLength:
		return nil, fmt.Errorf("the criteria are longer than %d bytes", MaxLength)
	case len(items) > MaxItems:
		return nil, fmt.Errorf("there are more than %d criteria", MaxItems)
	case len(items) == 0:
		return nil, fmt.Errorf("there are no criteria: %w", errKinds)
	}
	c := &Criteria{}
	for _, item := range items {
		kind, value, _ := strings.Cut(item, ":")
		if err := c.add(strings.ToLower(strings.TrimSpace(kind)), strings.TrimSpace(value), domain); err != nil {
			return nil, fmt.Errorf("the criterion '%s' cannot be read: %w", strings.TrimSpace(item), err)
		}
	}
	return c, nil
}

func (c *Criteria) add(kind, value, domain string) error {
	addIdentity := func(list *[]string) error {
		id, err := uri.Within(domain, value)
		*list = append(*list, id)
		return err
	}
	if value == "" {
		return errKinds
	}
	switch kind {
	case "area":
		name, err := url.PathUnescape(value) // A comma would otherwise end the item.
		c.areas = append(c.areas, name)
		return err
	case "within":
		return c.addCircle(nil, value)
	case "circle":
		return c.addCircleAt(strings.Split(value, "/"))
	case "alias":
		pattern, err := compile(value, domain)
		c.aliases = append(c.aliases, pattern)
		return err
	case "member":
		return addIdentity(&c.members)
	case "affiliated":
		return addIdentity(&c.affiliated)
	case "include":
		return addIdentity(&c.included)
	}
	return errKinds
}

func (c *Criteria) addCircleAt(parts []string) error {
	if len(parts) != 3 {
		return errors.New("write circle:LATITUDE/LONGITUDE/METRES")
	}
	latitude, isLatitude := number(parts[0], 90)
	longitude, isLongitude := number(parts[1], 180)
	if !isLatitude || !isLongitude {
		return errors.New("a latitude is from -90 to 90 degrees, and a longitude from -180 to 180")
	}
	return c.addCircle(&model.Position{Latitude: latitude, Longitude: longitude}, parts[2])
}

func (c *Criteria) addCircle(centre *model.Position, metres string) error {
	radius, ok := number(metres, MaxRadius)
	if !ok || radius < 1 {
		return fmt.Errorf("a distance is a number of metres, from 1 to %d", MaxRadius)
	}
	c.circles = append(c.circles, circle{centre, radius})
	return nil
}

func number(text string, most float64) (_ float64, ok bool) {
	n, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return n, err == nil && math.Abs(n) <= most
}

// wildcards has the railways' three hashes, which stand for one label between dots, and a star for any text.
var wildcards = strings.NewReplacer("###", `[^.@]*`, `\*`, `[^@]*`)

// compile returns a pattern for the IDs of aliases.
func compile(pattern, domain string) (*regexp.Regexp, error) {
	pattern = strings.TrimPrefix(pattern, "sip:")
	if !strings.Contains(pattern, "@") {
		pattern += "@" + domain
	}
	compiled, err := regexp.Compile("(?i)^sip:" + wildcards.Replace(regexp.QuoteMeta(pattern)) + "$")
	if err != nil {
		return nil, errors.New("the pattern is not valid UTF-8") // All else in it has been quoted.
	}
	return compiled, nil
}

// FollowsCaller reports whether it matters where the caller is.
func (c *Criteria) FollowsCaller() bool {
	for _, circle := range c.circles {
		if circle.centre == nil {
			return true
		}
	}
	return len(c.included) > 0
}

// DependsOnPlaces reports whether a location report can change who matches.
func (c *Criteria) DependsOnPlaces() bool { return len(c.areas)+len(c.circles)+len(c.included) > 0 }

// leastMetresPerDegree is of latitude, and a little less than on any model of the earth.
const leastMetresPerDegree = 110_000

// RulesOut is a quick test that a position is too far north or south to match.
// Every report meets every ad hoc group, and most are far away.
func (c *Criteria) RulesOut(at, origin *model.Position) bool {
	for _, circle := range c.circles {
		centre := cmp.Or(circle.centre, origin)
		if centre != nil && math.Abs(centre.Latitude-at.GetLatitude())*leastMetresPerDegree <= circle.radius {
			return false
		}
	}
	return len(c.circles) > 0 && len(c.included) == 0
}
