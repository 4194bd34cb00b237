package sip

import (
	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/sip/internal/dialog"
)

// The dialog machine, as a shard uses it. Package dialog has its code and describes its methods.

type (
	// Dialogs is the SIP state of one shard. It has no socket, clock or goroutine, and is not safe for concurrent use.
	Dialogs = dialog.Dialogs
	// Environment is what the dialog machine knows of the world outside its shard.
	Environment = dialog.Environment
	// Output is what the dialog machine has produced.
	Output = dialog.Output
)

// NewDialogs carries on from stored records, and sends again whatever a former leader may not have sent.
func NewDialogs(env Environment, j *journal.Journal, stored *journal.Records, now int64) *Dialogs {
	return dialog.New(env, j, stored, now)
}

// Devices returns those of a user's bindings that can be sent to, newest first.
func Devices(env Environment, user string) []*model.Binding { return dialog.Devices(env, user) }

// Destination returns the device or the shard that an invitation is for, or nil.
func Destination(env Environment, e call.Invite) *model.Binding { return dialog.Destination(env, e) }
