package node

import "holdfast/internal/model"

// maxPartBytes keeps the SIP messages of one link message well within the link's limit of 1 MiB.
const maxPartBytes = 512 << 10

// splitDelivery cuts a delivery into parts that the link can carry. Every part takes at least one
// message, so a message above the limit travels alone. The request IDs go in the last part, so that
// the edge counts a request as settled only after it has every message that the request caused.
func splitDelivery(d *model.Delivery) []*model.Delivery {
	var parts []*model.Delivery
	first, size := 0, 0
	for i, m := range d.Messages {
		if i > first && size+len(m.Data) > maxPartBytes {
			parts = append(parts, &model.Delivery{Messages: d.Messages[first:i]})
			first, size = i, 0
		}
		size += len(m.Data)
	}
	d.Messages = d.Messages[first:]
	return append(parts, d)
}
