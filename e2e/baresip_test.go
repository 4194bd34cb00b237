package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/testbed"
)

// baresipConfig keeps it to one address, with files for a microphone and an ear. It does not bind
// its RTP ports to an address, so on loopback its packets come from 127.0.0.1, and its ports must be no node's.
const baresipConfig = `
sip_listen    %[1]s:0
net_interface %[1]s
rtp_ports     50000-60000
dns_server    %[2]s
module_path   %[3]s
module        stdio.so
module        g711.so
%[4]s
module        aufile.so
module        aubridge.so
module        sndfile.so
module_app    account.so
module_app    menu.so
audio_source  aufile,` + microphoneFile + `
ausrc_srate   8000
ausrc_channels 1
audio_player  aubridge,earpiece
auplay_srate  8000
auplay_channels 1
audio_alert   aubridge,bell
`

var baresip = phoneModel{
	name:  "baresip",
	dials: "/dial %s\n", answers: "/accept\n", holds: "/hold\n", resumes: "/resume\n", sendsKey: "%s", hangsUp: "/hangup\n",
	ringing: "Incoming call from:  %s", established: "Call established", ended: "terminated",
	held: "a=recvonly", resumed: "SIP/2.0 200",
	recordings: "dump-*-dec.wav", rates: []int64{8000, 16000},
	echo: func(p *softphone) func() {
		p.press("/ausrc aubridge,earpiece\n")
		return func() { p.press("/ausrc aufile," + microphoneFile + "\n") }
	},
}

// softphone starts baresip on loopback, with a line of its accounts file.
func (tc *testCluster) softphone(account string, pitch tone) *softphone {
	tc.t.Helper()
	return tc.baresip("127.0.0.1", account, pitch)
}

// baresip has G.711, and whatever the modules add.
func (tc *testCluster) baresip(host, account string, pitch tone, modules ...string) *softphone {
	tc.t.Helper()
	dns, err := net.ListenPacket("udp", "127.0.0.1:0") // In place of the machine's. It answers nothing.
	tc.must(err)
	tc.t.Cleanup(func() { dns.Close() })
	var more string
	for _, module := range modules {
		more += "module " + module + ".so\n"
	}
	home := tc.phoneHome(map[string]string{
		"config":       fmt.Sprintf(baresipConfig, host, dns.LocalAddr(), tc.baresipModules(), more),
		"accounts":     account + "\n",
		microphoneFile: pitch.microphone(),
	})
	p := tc.startPhone(baresip, home, exec.Command("baresip", "-4", "-s", "-f", home))
	p.awaitOutput("[1 binding]")
	return p
}

// baresipModules finds the modules by the program, wherever that was installed.
func (tc *testCluster) baresipModules() string {
	tc.t.Helper()
	program, err := exec.LookPath("baresip")
	tc.must(err)
	program, err = filepath.EvalSymlinks(program)
	tc.must(err)
	return filepath.Join(program, "..", "..", "lib", "baresip", "modules")
}

// account is a user's line of an accounts file. The edge is named by its address, so nothing needs DNS.
func account(user string, edge *testbed.Node) string {
	return fmt.Sprintf(`<%s>;auth_pass="%s";outbound="sip:%s"`, user, testbed.Password(user), edge.SIP)
}

func TestBaresipCallsAnMCPTTUser(t *testing.T) {
	tc := start(t, 3)
	callee := tc.register(bob, tc.Nodes[1], pcmu)
	phone := tc.softphone(account(ann, tc.Nodes[0]), lowTone)
	phone.dial(bob)
	in := callee.awaitInvite()
	assert.Equal(t, ann, in.Invitation().Info().CallingUser)
	tc.must(in.Answer())
	in.sendTone(highTone)
	in.hears(lowTone)
	phone.hears(highTone)

	phone.hangUp()
	require.ErrorIs(t, in.awaitEnd(), radio.ErrReleased)
	tc.awaitNoSessions(tc.Nodes[2])
}

func TestBaresipAnswersAnMCPTTUser(t *testing.T) {
	tc := start(t, 3)
	phone := tc.softphone(account(ann, tc.Nodes[0])+";answermode=auto", highTone)
	caller := tc.register(bob, tc.Nodes[1], pcmu)
	out := caller.leg(caller.CallUser(tc.ctx, ann))
	out.sendTone(lowTone)
	out.hears(highTone)
	phone.hears(lowTone)

	out.hangUp()
	phone.awaitOutput("session closed")
}

func TestBaresipJoinsATalkgroupAndOutlivesItsNode(t *testing.T) {
	tc := start(t, 3)
	member := tc.register(bob, tc.Nodes[0], pcmu).join(harbour)
	victim := tc.leader()
	phone := tc.softphone(account(ann, tc.Others(victim)[0]), lowTone)
	phone.dial(harbour)
	phone.awaitOutput("Call established")
	assert.Empty(t, member.heard(""), "a phone that has not asked for the floor is not heard")

	phone.press("*")
	member.awaitTalker(ann)
	member.hears(lowTone)
	phone.press("#")
	member.awaitTalker("")

	member.request(floormsg.Granted)
	humming := member.sendTone(highTone)
	phone.hears(highTone)

	victim.Kill()
	member.awaitLeaving(victim)
	humming.stop()
	member.sendTone(lowTone)
	phone.hears(lowTone)
}
