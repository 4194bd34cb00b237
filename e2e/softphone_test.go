package e2e

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"holdfast/internal/client/audio"
	"holdfast/internal/testbed"
)

// baresipConfig keeps it to loopback, with files for a microphone and an ear. It does not bind
// its RTP ports to an address, so its packets come from 127.0.0.1, and its ports must be no node's.
const baresipConfig = `
sip_listen    127.0.0.1:0
net_interface 127.0.0.1
rtp_ports     50000-60000
dns_server    %s
module_path   %s
module        stdio.so
module        g711.so
module        aufile.so
module        aubridge.so
module        sndfile.so
module_app    account.so
module_app    menu.so
audio_source  aufile,microphone.wav
audio_player  aubridge,earpiece
audio_alert   aubridge,bell
`

// softphone is a real baresip, worked by its keyboard. Whenever it is in a call, it sends a tone.
type softphone struct {
	command
	tc       *testCluster
	dir      string
	keyboard io.Writer
}

// softphone starts baresip with a line of its accounts file, and waits until it has registered.
func (tc *testCluster) softphone(account string, pitch tone) *softphone {
	tc.t.Helper()
	dns, err := net.ListenPacket("udp", "127.0.0.1:0") // In place of the machine's. It answers nothing.
	tc.must(err)
	tc.t.Cleanup(func() { dns.Close() })
	dir := tc.t.TempDir()
	for name, content := range map[string][]byte{
		"config":         fmt.Appendf(nil, baresipConfig, dns.LocalAddr(), tc.baresipModules()),
		"accounts":       []byte(account + "\n"),
		"microphone.wav": audio.WAV(pitch.samples(int(testTimeout.Seconds()) * audio.SampleRate)),
	} {
		tc.must(os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	cmd := exec.Command("baresip", "-4", "-s", "-f", dir)
	keyboard, err := cmd.StdinPipe()
	tc.must(err)
	p := &softphone{tc.run(dir, cmd), tc, dir, keyboard}
	tc.t.Cleanup(func() {
		if tc.t.Failed() {
			tc.t.Logf("baresip said:\n%s", p.output())
		}
	})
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

func (p *softphone) press(keys string) {
	p.tc.t.Helper()
	_, err := io.WriteString(p.keyboard, keys)
	p.tc.must(err)
}

func (p *softphone) dial(to string) { p.press("/dial " + to + "\n") }
func (p *softphone) hangUp()        { p.press("/hangup\n") }

func (p *softphone) awaitOutput(text string) {
	p.tc.t.Helper()
	p.tc.eventually(func() error {
		if !strings.Contains(p.output(), text) {
			return fmt.Errorf("baresip has not said %q", text)
		}
		return nil
	})
}

// hears waits until the tone is what baresip last decoded.
func (p *softphone) hears(want tone) {
	p.tc.t.Helper()
	p.tc.eventually(func() error {
		var samples []int16
		recordings, _ := filepath.Glob(filepath.Join(p.dir, "dump-*-dec.wav"))
		for _, name := range recordings {
			file, _ := os.ReadFile(name)
			for file = file[min(len(file), wavHeader):]; len(file) >= 2; file = file[2:] {
				samples = append(samples, int16(binary.LittleEndian.Uint16(file)))
			}
		}
		return want.ends(samples)
	})
}
