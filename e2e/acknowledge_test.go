package e2e

import (
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

func TestAnAcknowledgementOutlivesItsNodeAndCoversOnlyWhatWasSeen(t *testing.T) {
	tc := start(t, 3)
	tc.awaitVersion2()
	leader := tc.shardLeader(tc.Nodes[0], fire)
	via := tc.Nodes[(leader.Index()+1)%3]
	a, b := tc.register(ann, via).join(fire, radio.Emergency()), tc.register(bob, via).join(fire)
	seen := tc.emergencies(via)[0]
	require.Nil(t, seen.Acknowledged)
	assert.Contains(t, tc.answer(via, 400, "POST /v1/groups/fire/acknowledgement?user=nobody", ""), "there is no user")
	tc.answer(via, 404, "POST /v1/groups/harbour/acknowledgement", "")
	tc.operate(via, "acknowledge", "fire", "--user", "dispatcher")
	tc.operate(via, "acknowledge", "fire", "--user", "cat")

	leader.Kill()
	a.awaitLeaving(leader)
	b.awaitLeaving(leader)
	assert.Equal(t, dispatcher, tc.emergencies(via)[0].Acknowledged.User, "the first one stands")
	assert.Contains(t, tc.operate(via, "emergencies"), "acknowledged by "+dispatcher)

	b.modify(radio.Emergency())
	require.Nil(t, tc.emergencies(via)[0].Acknowledged, "nobody has seen the second user's")
	for _, route := range []string{"POST /v1/groups/fire/acknowledgement", "DELETE /v1/groups/fire/emergency"} {
		tc.answer(via, 412, route+"?revision="+seen.Revision, "")
		tc.answer(via, 400, route+"?revision=", "")
	}
	tc.answer(via, 200, "DELETE /v1/groups/fire/emergency?revision="+tc.emergencies(via)[0].Revision, "")
	a.awaitLevel(model.Normal)

	tc.must(a.SendMessage(tc.ctx, fire, radio.Alert()))
	seen = tc.emergencies(via)[0]
	tc.answer(via, 200, "DELETE /v1/groups/fire/alerts?revision="+seen.Revision, "")
	tc.must(a.SendMessage(tc.ctx, fire, radio.Alert()))
	tc.answer(via, 412, "DELETE /v1/groups/fire/alerts?revision="+seen.Revision, "")
	tc.answer(via, 200, "DELETE /v1/groups/fire/alerts", "")

	tc.register(dan, via)
	_, err := a.Dial(model.Private, dan, radio.Emergency())
	tc.must(err)
	tc.awaitDistress(via, " emergency [ann] []")
	call := "/v1/sessions/" + url.PathEscape(tc.emergencies(via)[0].Session)
	tc.answer(via, 200, "POST "+call+"/acknowledgement", "")
	assert.Equal(t, "root", tc.emergencies(via)[0].Acknowledged.Operator)
	assert.Len(t, tc.auditEvents(via, "kind=emergency-acknowledged"), 2)
}

func TestUsersAreFoundByAnyOfTheirNames(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	const ivan = "sip:%D0%98%D0%B2%D0%B0%D0%BD@holdfast.test"
	tc.answer(n, 200, "PUT /v1/users/"+url.PathEscape(ivan), `{"name": "Vanya", "public_identity": "tel:+15550177"}`)
	for _, query := range []string{"search=" + url.QueryEscape("ива"), "search=5550177", "ids=" + url.QueryEscape(ivan+" nobody @ "+ivan)} {
		assert.JSONEq(t, `{"users": [{"id": "`+ivan+`", "name": "Vanya"}], "total": 1, "next": ""}`,
			tc.answer(n, 200, "GET /v1/users?brief=true&"+query, ""))
	}
}
