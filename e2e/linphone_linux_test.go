package e2e

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"

	"holdfast/internal/testbed"
)

// linphoneConfig takes a user, its name, password and domain, the URI of its edge, and the encryption of its media.
// Linphone would look for the edge's IP address among the DNS names of its certificate, so it checks only the authority.
const linphoneConfig = `
[sip]
default_proxy=0
root_ca=authority.pem
verify_server_cn=0
media_encryption=%[6]s
media_encryption_mandatory=%[7]d

[proxy_0]
reg_proxy=<%[5]s>
reg_route=<%[5]s;lr>
reg_identity=%[1]s
reg_sendregister=1

[auth_info_0]
username=%[2]s
passwd=%[3]s
realm=%[4]s

[sound]
echocancellation=0
`

var linphone = phoneModel{
	name:  "Linphone",
	dials: "call %s\n", answers: "answer\n", holds: "pause\n", resumes: "resume\n", sendsKey: "%s\n", hangsUp: "terminate\n",
	ringing: "incoming call from %s", established: "Media streams established", ended: "ended",
	held: "is now paused", resumed: "Media streams established",
	recordings: "ear.wav", rates: []int64{8000, 48000},
}

// linphone starts Linphone with its own choice of codecs.
func (pc phoneCluster) linphone(user string, edge *testbed.Node, pitch tone) *softphone {
	pc.t.Helper()
	encryption, mandatory := "none", 0
	if pc.encrypted {
		encryption, mandatory = "srtp", 1
	}
	config := fmt.Sprintf(linphoneConfig, user, nameOf(user), testbed.Password(user), testbed.Domain, pc.uriOf(edge), encryption, mandatory)
	home := pc.phoneHome(map[string]string{
		"linphonerc": config, "authority.pem": string(pc.Authority().PEM()), microphoneFile: pitch.microphone(),
		".local/share/linphone/empty": "", // It does not make the directory of its database.
	})
	p := pc.startPhone(linphone, home, exec.Command("linphonec", "-c", home+"/linphonerc"))
	p.press("soundcard use files\nplay " + microphoneFile + "\nrecord " + linphone.recordings + "\n")
	pc.eventually(func() error { // It says nothing of its registration unless it is asked.
		if strings.Contains(p.output(), "registered, identity="+user) {
			return nil
		}
		p.press("status register\n")
		return errors.New("Linphone has not registered")
	})
	return p
}
