package directory

import (
	"cmp"
	"context"
	"slices"

	"holdfast/internal/model"
)

// Activate sets the functional aliases that a user holds (TS 24.379 9A.2.2.2.3).
// request may change the publication, and returns the whole wanted set, or nil to leave
// the aliases as they are. now is Unix time.
func (d *Directory) Activate(ctx context.Context, user string, now int64, request func(*model.Publication) *model.Presence) error {
	return d.transact(ctx, func(tx *transaction) {
		a, registration := draft(tx, &tx.tables.activations, user), observe(tx, &tx.tables.registrations, user)
		a.Publication = cmp.Or(a.Publication, &model.Publication{})
		wanted := request(a.Publication)
		if wanted == nil {
			return
		}
		held := a.Held(registration, now)
		a.Holdings, a.TakeoverPossible, a.Epoch = nil, nil, registration.GetEpoch()
		a.Version++
		for _, id := range slices.Compact(slices.Sorted(slices.Values(wanted.Listed))) {
			alias := d.Alias(id)
			if alias == nil || !alias.Admits(user) || len(registration.Valid(now)) == 0 {
				continue
			}
			mayTakeOver := alias.Takeover && d.Role(user).Allows(model.AliasTakeover)
			switch active := model.FindActiveAlias(held, id); {
			case active != nil:
				a.Holdings = append(a.Holdings, active)
			case tx.makeRoom(alias.Alias, mayTakeOver && wanted.TakeOver, now):
				a.Holdings = append(a.Holdings, &model.ActiveAlias{Alias: id, Since: now})
				tx.noteAlias(model.AuditEvent_ALIAS_TAKEN, user, id, "")
			case mayTakeOver:
				a.TakeoverPossible = append(a.TakeoverPossible, id)
			}
		}
		for _, h := range held {
			if model.FindActiveAlias(a.Holdings, h.Alias) == nil {
				tx.noteAlias(model.AuditEvent_ALIAS_RELEASED, user, h.Alias, "")
			}
		}
	})
}

func (tx *transaction) noteAlias(kind model.AuditEvent_Kind, user, alias, detail string) {
	tx.events = append(tx.events, &model.AuditEvent{Kind: kind, User: user, Others: []string{alias}, Detail: detail})
}

// makeRoom reports whether the alias can have one more holder. A take-over displaces the one who has held it longest.
func (tx *transaction) makeRoom(alias *model.Alias, takeOver bool, now int64) bool {
	if alias.MaxHolders == 0 {
		return true
	}
	// Every new holder changes this record, so two cannot both take the last place.
	d := tx.d
	draft(tx, &tx.tables.aliasVersions, alias.Id).Count++

	holders, longest, since := 0, "", now+1
	for _, user := range alias.Users {
		if model.FindActiveAlias(d.Activation(user).GetHoldings(), alias.Id) == nil {
			continue
		}
		held := observe(tx, &tx.tables.activations, user).Held(observe(tx, &tx.tables.registrations, user), now)
		if h := model.FindActiveAlias(held, alias.Id); h != nil {
			holders++
			if h.Since < since || longest == "" {
				longest, since = user, h.Since
			}
		}
	}
	if holders < int(alias.MaxHolders) {
		return true
	}
	if takeOver {
		displaced := draft(tx, &tx.tables.activations, longest)
		displaced.Holdings = slices.DeleteFunc(displaced.Holdings, func(h *model.ActiveAlias) bool { return h.Alias == alias.Id })
		displaced.Version++
		tx.noteAlias(model.AuditEvent_ALIAS_RELEASED, longest, alias.Id, "taken over")
		forgetCause(displaced.Publication)
	}
	return takeOver
}
