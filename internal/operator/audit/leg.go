package audit

import (
	"fmt"
	"math"
	"time"

	"holdfast/internal/model"
)

// Position is a place, in degrees.
type Position struct {
	Latitude  float64 `json:"latitude"`
	Longitude float64 `json:"longitude"`
}

// PositionOf gives nil for nil.
func PositionOf(p *model.Position) *Position {
	if p == nil {
		return nil
	}
	return &Position{p.Latitude, p.Longitude}
}

// String gives "" for nil.
func (p *Position) String() string {
	if p == nil {
		return ""
	}
	return fmt.Sprintf("%.5f,%.5f", p.Latitude, p.Longitude)
}

// Leg is the figures of a leg's voice. Packets, Lost and Jitter are of what the leg has sent.
type Leg struct {
	Address      string    `json:"address"`
	Latched      bool      `json:"latched"`
	Codec        string    `json:"codec"`
	Encrypted    bool      `json:"encrypted"`
	EndToEnd     bool      `json:"end_to_end"`
	Packets      uint64    `json:"packets"`
	Lost         uint64    `json:"lost"`
	Jitter       float64   `json:"jitter_ms"`
	LastPacket   time.Time `json:"last_packet,omitzero"`
	ReportedLoss float64   `json:"reported_loss"`
}

// LegOf gives nil for nil.
func LegOf(r *model.LegReport) *Leg {
	if r == nil {
		return nil
	}
	l := &Leg{
		Address: r.Address, Latched: r.Latched, Codec: r.Codec, Encrypted: r.Encrypted, EndToEnd: r.EndToEnd,
		Packets: r.Packets, Lost: r.Lost, Jitter: float64(r.Jitter) / 1000, ReportedLoss: math.Round(float64(r.ReportedLoss)*1000) / 1000,
	}
	if r.LastPacket != 0 {
		l.LastPacket = time.UnixMilli(r.LastPacket).UTC()
	}
	return l
}

// String gives "" for nil.
func (l *Leg) String() string {
	if l == nil {
		return ""
	}
	return fmt.Sprintf("%s at %s: %d packets, %d lost, jitter %.1f ms", l.Codec, l.Address, l.Packets, l.Lost, l.Jitter)
}
