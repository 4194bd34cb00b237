package radio

import (
	"context"
	"encoding/xml"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// ReportLocation tells the server where the user is (TS 24.379 13.3.4). A radio reports only when asked to by this.
func (r *Radio) ReportLocation(ctx context.Context, at *model.Position) error {
	_, err := r.newDialog(r.service).do(ctx, request{
		method: sip.MESSAGE, headers: r.serviceHeaders(), body: body.LocationReport(at, false),
	})
	return err
}

// ReportInterval returns how often a location configuration wants reports, or 0 if the message has none.
func (m Message) ReportInterval() time.Duration {
	var document struct {
		Seconds int `xml:"Configuration>TriggeringCriteria>PeriodicReport"`
	}
	if part := body.Location(m.Body); part == nil || xml.Unmarshal(part.Content, &document) != nil {
		return 0
	}
	return time.Duration(document.Seconds) * time.Second
}
