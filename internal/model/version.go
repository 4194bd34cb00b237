package model

// AsVersion1 returns the forwarded message without the headers that only a cluster of version 2 passes on and stores.
func (o *Offer) AsVersion1() *Offer {
	if m := o.Message; !m.GetRequiresPrack() && m.GetRseq() == 0 && !m.GetAnonymous() && !m.GetMcpttClient() {
		return o
	}
	o = o.CloneVT()
	m := o.Message
	m.RequiresPrack, m.Rseq, m.Anonymous, m.McpttClient = false, 0, false, false
	return o
}
