package directory

import (
	"context"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// WebhookCursors returns how far each webhook has got, by its name. The map is shared.
func (d *Directory) WebhookCursors() map[string]*model.WebhookCursor {
	return d.read().webhookCursors.records
}

// PutWebhookCursor stores a webhook's cursor, or deletes it if it is nil.
func (d *Directory) PutWebhookCursor(ctx context.Context, name string, c *model.WebhookCursor) error {
	return d.store.UpdateDirectory(ctx, nil, []cluster.Change{change(webhookCursorKey+name, c)})
}
