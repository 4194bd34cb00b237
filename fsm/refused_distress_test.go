package fsm

import "testing"

func TestAnEmergencyIsRaisedInSpiteOfItsRefusal(t *testing.T) {
	const (
		idle     = "bob affiliate chat crew"
		told     = "ann MESSAGE by=ann emergency=true, bob MESSAGE by=ann emergency=true"
		pulledIn = "ann 200 by=ann emergency=true, bob INVITE by=ann emergency=true alert=false rph=emergency"
	)
	playRows(t, []row{
		{"with a codec that the group lacks", idle, "ann join chat emergency=true alert=true codec=PCMU",
			"ann 488, ann MESSAGE by=ann emergency=true alert=true, bob MESSAGE by=ann emergency=true alert=true", "emergency ann, alert ann"},
		{"with a codec that the system lacks", idle, "ann join chat emergency=true codec=G729", "ann 488, " + told, "emergency ann"},
		{"and the call that follows pulls everyone in", idle + "; ann join chat emergency=true codec=G729", "ann join chat emergency=true",
			pulledIn, "emergency ann, call ann"},
		{"in a re-INVITE", quiet, "ann reinvite emergency=true codec=G729",
			"ann 488, ann re-INVITE by=ann emergency=true rph=emergency, dee re-INVITE by=ann emergency=true rph=emergency, " +
				"bob INVITE by=ann emergency=true alert=false rph=emergency", "emergency ann, call ann dee"},
		{"beside imminent peril", idle, "ann join chat emergency=true peril=true", "ann 403/150, " + told, "emergency ann"},
		{"in a broadcast without the right", idle, "ann join chat emergency=true broadcast=true", "ann 403/100, " + told, "emergency ann"},
		{"a caller who still waits for an answer is told too", idle + "; dee affiliate crew; bob join crew",
			"ann join crew emergency=true codec=G729", "bob 200 by=ann emergency=true, ann 488, " +
				"bob re-INVITE by=ann emergency=true rph=emergency, ann INVITE by=ann emergency=true alert=false rph=emergency, " +
				"dee MESSAGE by=ann emergency=true", "emergency ann, call bob"},
		{"but not without its own right", idle, "tim join chat emergency=true codec=G729", "tim 488", ""},
		{"a private callee is sent a MESSAGE", "", "ann call dee emergency=true codec=G729", "dee MESSAGE by=ann emergency=true, ann 488", ""},
		{"an unaffiliated caller of a prearranged group is affiliated", idle, "ann join crew emergency=true",
			pulledIn, "emergency ann, call ann"},
	})
}

func TestAnEmergencyReplacesACallWhoseEncryptionLocksItOut(t *testing.T) {
	const (
		endToEnd = "bob affiliate chat; bob join chat profile=SAVP"
		replaced = "bob released, ann 200 by=ann emergency=true, bob INVITE by=ann emergency=true alert=false rph=emergency"
		state    = "emergency ann, call ann"
	)
	playRows(t, []row{
		{"the call is encrypted from end to end", endToEnd, "ann join chat emergency=true", replaced, state},
		{"the emergency is", "bob affiliate chat; bob join chat", "ann join chat emergency=true profile=SAVP", replaced, state},
		{"both are, in unlike formats", endToEnd, "ann join chat emergency=true profile=SAVP codec=AMR-WB/octet-align=1", replaced, state},
		{"not for an ordinary call", endToEnd, "ann join chat", "ann 488", "call bob"},
		{"not without the right", endToEnd, "tim join chat emergency=true", "tim 488", "call bob"},
		{"not if that is an emergency too", "dee join chat profile=SAVP emergency=true", "ann join chat emergency=true",
			"ann 488, ann INVITE by=dee emergency=true alert=false rph=emergency, dee MESSAGE by=ann emergency=true", "emergency ann dee, call dee"},
	})
}

func TestAMemberWhoWasNotReachedIsInvitedAgain(t *testing.T) {
	const (
		raised = quiet + "; ann reinvite emergency=true"
		again  = "bob INVITE by=ann emergency=true alert=false rph=emergency"
		told   = "bob MESSAGE by=ann emergency=true"
		state  = "emergency ann, call ann dee"
	)
	playRows(t, []row{
		{"not without a new way", raised + "; bob fails 408", "bob fails 408; time passes 10", "", state},
		{"when it registers", raised + "; bob fails 408; bob fails 408", "bob registers", again, state},
		{"but not one who declined", raised, "bob fails 603; bob registers", "", state},
		{"nor one who let it ring", raised + "; bob rings", "time passes 1; bob registers", "bob released, " + told, state},
		{"nor one who left", raised, "dee leave; dee registers", "", "emergency ann, call ann"},
	})
}
