package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func TestDigestAdmitsOnlyTheRightPassword(t *testing.T) {
	w := start(t, 1)
	for _, sha256 := range []bool{false, true} {
		algorithm := func(c *radio.Config) { c.SHA256 = sha256 }
		w.register(ann, w.Nodes[0], algorithm).join(fire).hangUp()

		for _, user := range []string{ann, testbed.ID("nobody")} {
			stranger := w.switchOn(w.Radio(user, w.Nodes[0]), algorithm, func(c *radio.Config) { c.Password = "wrong" })
			w.refusal(stranger.Register(w.ctx), 403)
			_, err := stranger.Join(w.ctx, fire)
			w.refusal(err, 403)
		}
	}
}

func TestNonceServesEveryNodeWithoutAnotherChallenge(t *testing.T) {
	w := start(t, 3)
	d := w.register(ann, w.Nodes[0], func(c *radio.Config) { c.ReuseNonce = true })
	for _, n := range w.Nodes {
		d.SetNode(n.SIP)
		d.join(fire).hangUp()
	}
	for _, datagram := range d.traffic() {
		assert.False(t, begins(datagram, "SIP/2.0 407"))
	}
}

func TestBodyCannotClaimAnotherCaller(t *testing.T) {
	w := start(t, 1)
	caller, callee := w.register(ann, w.Nodes[0]), w.register(bob, w.Nodes[0], autoAnswer)
	caller.leg(caller.CallUser(w.ctx, bob, radio.WithInfo(func(info *model.Info) { info.CallingUser = dispatcher })))
	assert.Equal(t, ann, callee.invited().Invitation().Info().CallingUser)
}
