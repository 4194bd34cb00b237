package body

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"holdfast/internal/model"
)

// A location body stays among a Body's other parts, as it came: an alert passes it on
// whole, and a faulty one must not fail the emergency that it travels with.

const (
	locationType = "application/vnd.3gpp.mcptt-location-info+xml"
	locationRoot = xmlDeclaration + `<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">`

	// A coordinate has 24 bits (TS 23.032 6.1).
	halfRange = 1 << 23
	fullRange = 1 << 24
)

// Location returns a body's location part (TS 24.379 annex F.3), or nil.
func Location(b *model.Body) *model.Part { return Other(b, locationType) }

// DecodePosition returns the coordinate of a location report, or nil if the report has none.
func DecodePosition(part *model.Part) (*model.Position, error) {
	var latitude, longitude *uint64
	err := walkXML(part.Content, "location-info", func(path []element) error {
		if len(path) < 5 || !path[1].is("Report") || !path[3].is("CurrentCoordinate") {
			return nil
		}
		coordinate, last := &path[4], &path[len(path)-1]
		if strings.EqualFold(coordinate.attribute("type"), "Encrypted") {
			return errors.New("the coordinate is encrypted, which is not supported")
		}
		text := bytes.TrimSpace(last.text)
		if !coordinate.is("latitude") && !coordinate.is("longitude") || last != coordinate && !last.is("threebytes") || len(text) == 0 {
			return nil
		}
		n, err := strconv.ParseUint(string(text), 10, 24)
		if err != nil {
			return fmt.Errorf("%s is not a whole number from 0 to %d", strings.ToLower(coordinate.Name.Local), fullRange-1)
		}
		if coordinate.is("latitude") {
			latitude = &n
		} else {
			longitude = &n
		}
		return nil
	})
	switch {
	case err != nil:
		return nil, fmt.Errorf("location: %w", err)
	case latitude == nil && longitude == nil:
		return nil, nil
	case latitude == nil || longitude == nil:
		return nil, errors.New("location: a coordinate needs both latitude and longitude")
	}
	// Latitude is sign and magnitude, longitude two's complement.
	p := &model.Position{Latitude: float64(*latitude%halfRange) * 90 / halfRange, Longitude: float64(*longitude) * 360 / fullRange}
	if *latitude >= halfRange {
		p.Latitude = -p.Latitude
	}
	if *longitude >= halfRange {
		p.Longitude -= 360
	}
	return p, nil
}

// LocationReport returns a client's report of a position.
func LocationReport(p *model.Position, emergency bool) *model.Part {
	latitude := min(int(math.Abs(p.Latitude)*halfRange/90), halfRange-1)
	if p.Latitude < 0 {
		latitude += halfRange
	}
	longitude := int(math.Floor(p.Longitude*fullRange/360)) & (fullRange - 1)
	kind := "NonEmergency"
	if emergency {
		kind = "Emergency"
	}
	return &model.Part{ContentType: locationType, Content: fmt.Appendf(nil,
		locationRoot+`<Report ReportType="%s"><CurrentLocation><CurrentCoordinate>`+
			`<longitude type="Normal"><threebytes>%d</threebytes></longitude><latitude type="Normal"><threebytes>%d</threebytes></latitude>`+
			`</CurrentCoordinate></CurrentLocation></Report></location-info>`, kind, longitude, latitude)}
}

// LocationConfiguration asks a client to report its coordinate at an interval, in seconds (TS 24.379 13.2.2).
func LocationConfiguration(interval int64) *model.Part {
	const wanted = `<GeographicalCoordinate/><minimumIntervalLength>1</minimumIntervalLength>`
	return &model.Part{ContentType: locationType, Content: fmt.Appendf(nil, locationRoot+`<Configuration ConfigScope="Full">`+
		`<NonEmergencyLocationInformation>`+wanted+`</NonEmergencyLocationInformation>`+
		`<EmergencyLocationInformation>`+wanted+`</EmergencyLocationInformation>`+
		`<TriggeringCriteria><PeriodicReport TriggerId="periodic">%d</PeriodicReport><GeographicalAreaChange/></TriggeringCriteria>`+
		`</Configuration></location-info>`, interval)}
}
