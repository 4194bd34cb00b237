package e2e

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"testing"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"
	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// rawPage says to a position what a page would, and has no voice.
type rawPage struct {
	tc     *testCluster
	socket *websocket.Conn
	lastID int
	lines  []rawLine
}

type rawLine struct {
	Key, Phase, Floor, Level, Trouble string
	Dialog                            map[string]any
}

type fields = map[string]any

func (tc *testCluster) rawPage(from netip.Addr, n *testbed.Node) *rawPage {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: from.AsSlice()}}
	options := &websocket.DialOptions{HTTPClient: &http.Client{Transport: &http.Transport{DialContext: dialer.DialContext}}}
	socket, _, err := websocket.Dial(tc.ctx, "ws://"+n.HTTP.String()+"/console/position", options) //nolint:bodyclose // Dial closes it.
	tc.must(err)
	tc.t.Cleanup(func() { _ = socket.CloseNow() })
	return &rawPage{tc: tc, socket: socket}
}

func (p *rawPage) send(kind string, request fields) {
	p.lastID++
	request["type"], request["id"] = kind, p.lastID
	p.tc.must(wsjson.Write(p.tc.ctx, p.socket, request))
}

// read takes one message. It returns the error in it, if it is the reply to the last request.
func (p *rawPage) read() (cause string, isReply bool) {
	p.tc.t.Helper()
	var message struct {
		Type, Error string
		ID          any
		Lines       []rawLine
	}
	require.NoError(p.tc.t, wsjson.Read(p.tc.ctx, p.socket, &message), "the lines are %+v", p.lines)
	if message.Type == "state" {
		p.lines = message.Lines
	}
	return message.Error, message.Type == "reply" && message.ID == float64(p.lastID)
}

func (p *rawPage) ask(kind string, request fields) (cause string) {
	p.tc.t.Helper()
	p.send(kind, request)
	for {
		if cause, isReply := p.read(); isReply {
			return cause
		}
	}
}

func (p *rawPage) signIn(user, password string) (cause string) {
	return p.ask("sign-in", fields{"user": user, "password": password, "instance": uuid.NewString()})
}

func (p *rawPage) awaitLine(key string, want func(rawLine) bool) rawLine {
	p.tc.t.Helper()
	for ; ; p.read() {
		for _, l := range p.lines {
			if l.Key == key && want(l) {
				return l
			}
		}
	}
}

func isConnected(l rawLine) bool { return l.Phase == "connected" }

func TestAPositionIsTrustedNoMoreThanARadioAtTheBrowsersAddress(t *testing.T) {
	tc := start(t, 1, func(c *testbed.Config) {
		c.TrustedClients = []int{1}
		c.System.Groups = append(c.System.Groups, testbed.Group{ID: testbed.ID("secret"), Members: []string{ann}})
	})
	tc.awaitVersion2()
	n, atCore, elsewhere := tc.Nodes[0], tc.ClientAddress(1), tc.ClientAddress(2)
	assert.Contains(t, tc.rawPage(elsewhere, n).ask("press", fields{"user": "ann", "line": fire}), "must be a sign-in")
	wrong := tc.rawPage(elsewhere, n).signIn("ann", tc.Token)
	assert.Contains(t, wrong, "password")
	assert.Equal(t, wrong, tc.rawPage(elsewhere, n).signIn("nobody", "x"), "nobody can list the users")

	for guess := range 10 {
		tc.rawPage(atCore, n).signIn("rookie", fmt.Sprint("guess ", guess))
	}
	assert.Contains(t, tc.rawPage(atCore, n).signIn("rookie", testbed.Password(rookie)), "locked out")
	p := tc.rawPage(elsewhere, n)
	require.Empty(t, p.signIn("rookie", testbed.Password(rookie)), "another browser of that node is not")
	assert.Contains(t, tc.answer(n, 200, "GET /v1/users/rookie", ""), `"address":"`+elsewhere.String()+":")

	a := tc.register(ann, n).join(fire)
	p.ask("monitor", fields{"ids": []string{fire, testbed.ID("secret")}})
	p.awaitLine(testbed.ID("secret"), func(l rawLine) bool { return l.Trouble != "" && l.Phase == "idle" })
	p.awaitLine(fire, isConnected)
	a.request(floormsg.Granted)
	p.awaitLine(fire, func(l rawLine) bool { return l.Floor == "taken" })
	assert.Contains(t, p.ask("cut-off", fields{"line": fire}), "denied")
	assert.Contains(t, p.ask("call", fields{"to": "ann"}), "(403)")
	assert.Contains(t, p.ask("text", fields{"to": "ann", "text": "hello"}), "(403)")
	assert.Contains(t, p.ask("shout", fields{}), "no request")
	assert.Contains(t, p.ask("offer", fields{"sdp": "v=0"}), "cannot be answered")
	require.Empty(t, p.ask("emergency", fields{"line": fire, "on": true}), "it needs no voice")
	a.awaitLevel(model.Emergency)
	assert.Contains(t, p.ask("emergency", fields{"line": fire}), "(403)")

	tc.operate(n, "disable", "rookie")
	p.awaitLine(fire, func(l rawLine) bool { return l.Trouble != "" })
}

func TestAPositionFollowsPrearrangedAndEncryptedCallsAndKeepsThemWhenItMoves(t *testing.T) {
	tc := start(t, 2, withTLS)
	tc.awaitVersion2()
	tc.answer(tc.Nodes[0], 200, "PATCH /v1/groups/rescue", `{"media_encryption": "required"}`)
	member := tc.registerSecurely(ann, tc.Nodes[0], pcmu, autoAnswer, func(c *radio.Config) { c.SRTP = sdes.AES128CM80 })
	tc.must(member.Affiliate(tc.ctx, rescue))
	signIn := fields{"user": "dispatcher", "password": testbed.Password(dispatcher), "instance": uuid.NewString()}
	first := tc.rawPage(tc.ClientAddress(2), tc.Nodes[0])
	require.Empty(t, first.ask("sign-in", signIn))
	require.Empty(t, first.ask("monitor", fields{"ids": []string{rescue}}))
	tc.awaitNoSessions(tc.Nodes[0]) // To monitor it rings nobody.

	first.send("press", fields{"line": rescue})
	heard := member.awaitInvite()
	heard.awaitTalker(dispatcher)
	first.awaitLine(rescue, isConnected)
	first.send("release", fields{})
	heard.awaitTalker("")
	heard.hangUp()
	first.awaitLine(rescue, func(l rawLine) bool { return l.Phase == "idle" })

	heard = member.leg(member.CallGroup(tc.ctx, rescue))
	dialog := first.awaitLine(rescue, isConnected).Dialog
	assert.True(t, tc.legsOf(tc.Nodes[0], tc.session(tc.Nodes[0]).Identity)[dispatcher].Encrypted)

	heard.request(floormsg.Granted)
	speech := heard.speak()

	// The page loses only its socket. The position that it leaves behind must not end the call that it takes along.
	tc.must(first.socket.CloseNow())
	second := tc.rawPage(tc.ClientAddress(2), tc.Nodes[1])
	signIn["resume"] = []fields{{"key": rescue, "dialog": dialog}, {"key": fire, "dialog": fields{"call_id": "x\r\nVia: y"}}}
	require.Empty(t, second.ask("sign-in", signIn))
	second.awaitLine(rescue, func(l rawLine) bool { return isConnected(l) && l.Floor == "taken" }) // It is told who is talking.
	speech.stop()
	tc.must(heard.ReleaseFloor(tc.ctx))
	assert.Len(t, second.lines, 1)
	go func() { // It answers pings only while it reads.
		for err := error(nil); err == nil; {
			_, _, err = second.socket.Read(tc.ctx)
		}
	}()
	tc.eventually(func() error {
		if left := tc.metric(tc.Nodes[0], "holdfast_console_positions") + tc.metric(tc.Nodes[0], "holdfast_console_lines"); left != 0 {
			return fmt.Errorf("%v positions and lines are left", left)
		}
		return nil
	})
	second.send("press", fields{"line": rescue})
	heard.awaitTalker(dispatcher)

	third := tc.rawPage(tc.ClientAddress(3), tc.Nodes[0])
	require.Empty(t, third.signIn("dispatcher", testbed.Password(dispatcher)))
	third.ask("monitor", fields{"ids": []string{rescue}})
	third.awaitLine(rescue, isConnected) // The user has had its invitation, so this page enters by itself.
}
