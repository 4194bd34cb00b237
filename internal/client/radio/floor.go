package radio

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"holdfast/internal/codec/floormsg"
)

// The floor participant (TS 24.380 6.2.4).

// floorRetransmission is timers T100, T101 and T104.
const floorRetransmission = 500 * time.Millisecond

// Floor is how the floor stands for one participant.
type Floor int

// The states of the floor.
const (
	FloorUnknown Floor = iota // Nothing has been said of it.
	FloorIdle
	FloorTaken // By another.
	FloorQueued
	FloorGranted
	FloorRevoked // The user should stop talking, and release it.
)

// FloorMessage is a floor message that a radio received.
type FloorMessage struct {
	floormsg.Message
	At   time.Time
	From netip.AddrPort
}

// Denial is a Floor Deny. Cause is one of floormsg's.
type Denial struct{ Cause uint16 }

var denialCauses = map[uint16]string{
	floormsg.DenyTaken: "somebody else is talking", floormsg.DenyAlone: "nobody else is in the call",
	floormsg.DenyReceiveOnly: "this user may only listen", floormsg.DenyQueueFull: "the queue is full",
	floormsg.DenyOther: "the server refuses",
}

func (d *Denial) Error() string {
	return "the floor is denied: " + cmp.Or(denialCauses[d.Cause], fmt.Sprint("cause ", d.Cause))
}

// participant is guarded by the call's lock.
type participant struct {
	sequenced bool
	sequence  uint16
	awaited   []floormsg.Type
	answer    chan FloorMessage
	outcome   chan FloorMessage // For the next Connect or Disconnect.
}

// RequestFloor asks for the floor. The answer is Floor Granted, or Floor Queue Position Info
// if the request has to wait. A Floor Deny is also a [*Denial].
func (c *Call) RequestFloor(ctx context.Context) (FloorMessage, error) {
	answer, err := c.exchange(ctx, floormsg.Message{Type: floormsg.Request}, floormsg.Granted, floormsg.Deny, floormsg.QueuePositionInfo)
	if err == nil && answer.Type == floormsg.Deny {
		err = &Denial{answer.Cause}
	}
	return answer, err
}

// ReleaseFloor gives up the floor, or a place in its queue, and waits to hear how it stands.
func (c *Call) ReleaseFloor(ctx context.Context) error {
	_, err := c.exchange(ctx, floormsg.Message{Type: floormsg.Release, AckRequired: true}, floormsg.Idle, floormsg.Taken)
	return err
}

// QueuePosition asks for the user's place in the queue: from 1, or [floormsg.NotQueued].
func (c *Call) QueuePosition(ctx context.Context) (int, error) {
	answer, err := c.exchange(ctx, floormsg.Message{Type: floormsg.QueuePositionRequest}, floormsg.QueuePositionInfo)
	return int(answer.QueuePosition), err
}

// exchange repeats a message until one of the answers comes.
func (c *Call) exchange(ctx context.Context, msg floormsg.Message, answers ...floormsg.Type) (FloorMessage, error) {
	c.requesting.Lock()
	defer c.requesting.Unlock()
	answer := make(chan FloorMessage, 1)
	c.update(func() { c.floor.awaited, c.floor.answer = answers, answer })
	if msg.Type != floormsg.RevokeRequest { // That one names the talker, if the radio has been told who that is.
		msg.User = c.radio.cfg.User
	}
	if msg.User != "" {
		msg.Has = floormsg.HasUser
	}
	for {
		if err := c.sendFloor(msg); err != nil {
			return FloorMessage{}, err
		}
		select {
		case got := <-answer:
			return got, nil
		case <-time.After(floorRetransmission):
		case <-ctx.Done():
			return FloorMessage{}, context.Cause(ctx)
		}
	}
}

func (c *Call) sendFloor(msg floormsg.Message) error {
	msg.SSRC = c.voice.ssrc
	return c.SendRaw(FloorControl, msg.Append(nil))
}

func (c *Call) readFloor() {
	for buf := make([]byte, maxDatagram); ; {
		d, err := c.sockets[FloorControl].read(buf)
		if err != nil {
			return
		}
		messages, _ := floormsg.Parse(d.Data)
		for _, msg := range messages {
			if msg.Call != nil {
				c.onCallControl(FloorMessage{msg, d.At, d.From})
				continue
			}
			if msg.AckRequired {
				_ = c.sendFloor(floormsg.Message{Type: floormsg.Ack, Has: floormsg.HasSource | floormsg.HasAcked, Acked: msg.Type})
			}
			c.update(func() { c.onFloorMessage(FloorMessage{msg, d.At, d.From}) })
		}
	}
}

// onFloorMessage needs the lock.
func (c *Call) onFloorMessage(msg FloorMessage) {
	c.FloorMessages.add(msg)
	f, s := &c.floor, &c.state
	if msg.Has&floormsg.HasSequence != 0 {
		if f.sequenced && int16(msg.Sequence-f.sequence) < 0 {
			return // A later message has overtaken this one.
		}
		// Both sides of a partition may take an INVITE, and each numbers its own messages. The answer says which side counts.
		f.sequenced, f.sequence = s.Phase != Calling, msg.Sequence
	}
	if msg.Has&floormsg.HasIndicator != 0 {
		s.Indicator = msg.Indicator
	}
	switch {
	case msg.Type == floormsg.Granted:
		s.Floor, s.Talker = FloorGranted, c.radio.cfg.User
	case msg.Type == floormsg.Taken:
		s.Floor, s.Talker = FloorTaken, msg.GrantedParty
	case msg.Type == floormsg.Idle:
		s.Floor, s.Talker = FloorIdle, ""
	case msg.Type == floormsg.Revoke && s.Floor == FloorGranted:
		s.Floor = FloorRevoked
	case msg.Type == floormsg.QueuePositionInfo && msg.QueuePosition != floormsg.NotQueued:
		s.Floor = FloorQueued
	}
	if slices.Contains(f.awaited, msg.Type) {
		f.answer <- msg
		f.awaited = nil
	}
}
