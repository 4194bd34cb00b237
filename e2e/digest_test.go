package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func TestDigestAdmitsOnlyTheRightPassword(t *testing.T) {
	tc := start(t, 1)
	for _, sha256 := range []bool{false, true} {
		algorithm := func(c *radio.Config) { c.SHA256 = sha256 }
		tc.register(ann, tc.Nodes[0], algorithm).join(fire).hangUp()

		for _, user := range []string{ann, testbed.ID("nobody")} {
			stranger := tc.newDevice(tc.Radio(user, tc.Nodes[0]), algorithm, func(c *radio.Config) { c.Password = "wrong" })
			tc.refusal(stranger.Register(tc.ctx), 403)
			_, err := stranger.Join(tc.ctx, fire)
			tc.refusal(err, 403)
		}
	}
}

func TestNonceServesEveryNodeWithoutAnotherChallenge(t *testing.T) {
	tc := start(t, 3)
	d := tc.register(ann, tc.Nodes[0], func(c *radio.Config) { c.ReuseNonce = true })
	for _, n := range tc.Nodes {
		d.SetNode(n.SIP)
		d.join(fire).hangUp()
	}
	for _, datagram := range d.traffic() {
		assert.False(t, begins(datagram, "SIP/2.0 407"))
	}
}

func TestBodyCannotClaimAnotherCaller(t *testing.T) {
	tc := start(t, 1)
	caller, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[0], autoAnswer)
	caller.leg(caller.CallUser(tc.ctx, bob, radio.WithInfo(func(info *model.Info) { info.CallingUser = dispatcher })))
	assert.Equal(t, ann, callee.awaitInvite().Invitation().Info().CallingUser)
}
