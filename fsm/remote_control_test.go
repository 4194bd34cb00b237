package fsm

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func TestRemoteControl(t *testing.T) {
	const asked, answered = "remote_requested ann", "remote_answered dee"
	playMessageRows(t, []messageRow{
		{"a group call is asked for", "ann affiliate chat", "dee asks ann join group=chat silently",
			"dee 200, ann gets remotely-initiated-group-call-request mcpttp.4 from dee chat", asked},
		{"of only one device", "ann has tablet; ann affiliate chat", "dee asks ann join group=chat",
			"dee 200, ann2 gets remotely-initiated-group-call-request from dee chat", asked},
		{"without the right", "dee affiliate chat", "ann asks dee join group=chat", "ann 403/157", ""},
		{"of one who is not affiliated", "", "dee asks ann join group=chat", "dee 403/120", ""},
		{"in an unknown group", "", "dee asks ann join group=what", "dee 404/113", ""},
		{"its outcome needs no right", "", "tim responds dee join group=chat outcome=fail",
			"tim 200, dee gets remotely-initiated-group-call-response fail from tim chat", answered},
		{"it is audited though whoever asked has no radio", "", "tim responds zed join group=chat outcome=fail",
			"tim 200", "remote_answered zed"},
		{"an outcome is malformed", "", "ann responds dee join group=chat outcome=maybe", "ann 400", ""},

		{"a private call is asked for", "", "dee asks ann call callee=bob",
			"dee 200, ann gets remotely-initiated-private-call-request bob from dee", "remote_requested ann bob"},
		{"a private call without the right", "", "ann asks dee call callee=bob", "ann 403/158", ""},
		{"a private call to nobody", "", "dee asks ann call", "dee 403/145", ""},
		{"a private call to itself", "", "dee asks ann call callee=ann", "dee 403/145", ""},

		{"another group is selected", "ann affiliate chat", "dee asks ann select group=chat",
			"dee 200, ann gets group-selection-change-request from dee chat", asked},
		{"a member must affiliate first", "", "dee asks ann select group=chat",
			"dee 200, ann gets group-selection-change-request affiliate from dee chat", asked},
		{"no member can select it", "", "dee asks out select group=chat", "dee 403/120", ""},
		{"a change without the right", "", "ann asks dee select group=chat", "ann 403/155", ""},
		{"a change for a user whom the sender may not call", "bob becomes dispatcher", "bob asks ann select group=chat", "bob 403/155", ""},
		{"the outcome of a change", "", "ann responds dee select group=chat outcome=success",
			"ann 200, dee gets group-selection-change-response success from ann chat", answered},

		{"a call-back", "", "dee asks ann call-back urgency=high", "dee 200, ann gets private-call-call-back-request high from dee", asked},
		{"its response", "", "ann responds dee call-back", "ann 200, dee gets private-call-call-back-response from ann", answered},
		{"its cancellation", "", "dee asks ann cancel", "dee 200, ann gets private-call-call-back-cancel-request from dee", asked},
		{"neither without the right", "", "ann asks dee call-back; ann asks dee cancel", "ann 403/151, ann 403/152", ""},
		{"an urgency is malformed", "", "dee asks ann call-back urgency=now", "dee 400", ""},

		{"a request lists nobody", "", "dee asks nobody call-back", "dee 403/145", ""},
		{"its user is not registered", "", "dee asks zed call-back", "dee 480", ""},
		{"its user is unknown", "", "dee asks who call-back", "dee 404", ""},
		{"it is not carried out late", "ann refuses 408; dee asks ann call callee=bob; ann accepts", "time passes 1", "",
			"message_undelivered ann"},
	})
}

func TestARadioIsAskedForItsOwnGroupInPlaceOfAPatch(t *testing.T) {
	s := newMessageStage(t)
	s.Group(id("pair")).Constituents = []*model.Group{s.Group(id("chat")), s.Group(id("crew"))}
	said, _ := s.play("ann affiliate crew; dee asks ann select group=pair")
	require.Equal(t, "dee 200, ann gets group-selection-change-request from dee crew", said)
}

func TestADispatcherWatchesAnotherUsersAffiliationsForAsLongAsItMay(t *testing.T) {
	s := newStage(t)
	require.Equal(t, "dee 403/100", s.play("dee watch about=ann"))
	s.Role(id("dee")).NamedRights = uint64(model.RemoteAffiliation)
	require.Equal(t, "dee 403/100, dee 403/100", s.play("dee watch about=ann aliases; dee watch about=who"))
	require.Equal(t, "dee 200, dee NOTIFY chat", s.play("ann affiliate chat; dee affiliate calm; dee watch about=ann"))
	require.Equal(t, "dee NOTIFY crew", s.play("ann affiliate crew"))
	s.Role(id("dee")).NamedRights = 0
	require.Equal(t, "dee NOTIFY rejected, dee released", s.play("ann affiliate chat"))
}
