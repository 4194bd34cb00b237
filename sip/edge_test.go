package sip

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"

	sipgo "github.com/emiago/sipgo/sip"
	client "github.com/icholy/digest"
	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/transport"
	"holdfast/sip/internal/wire"
)

const system = `
domain: x
trusted_cores: [127.0.5.0/24]
roles: {crew: {allow: [all]}}
users:
  - {id: "sip:ann@x", public_identity: "sip:+100@ims", password: secret, role: crew}
  - {id: "sip:bob@x", password: secret}
  - {id: "sip:cat@x", public_identity: "tel:+15550142", password: secret}
  - {id: "sip:old@x", password: secret, disabled: true}
groups:
  - {id: "sip:chat@x", members: ["sip:ann@x"]}
  - {id: "sip:other@x", members: ["sip:bob@x"]}
`

// harness is an Edge whose sockets, directory store and shards are the test's.
type harness struct {
	*Edge
	t         testing.TB
	directory *directory.Directory
	flow      *model.Flow
	answers   chan []byte
	siptest.Composer

	mu        sync.Mutex
	writes    int
	forwarded []*model.ForwardedMessage
	term      uint64
	quorum    bool
	version   int // As the directory sees it.
}

func newHarness(t testing.TB) *harness {
	b := &harness{t: t, flow: &model.Flow{Edge: "n1", Remote: "127.0.0.7:4000"}, answers: make(chan []byte, 1000), term: 1, quorum: true}
	b.directory, b.version = directory.New(b), 2
	p, _, err := provision.Parse("system", []byte(system))
	require.NoError(t, err)
	_, err = b.directory.Provision(t.Context(), p)
	require.NoError(t, err)
	b.writes = 0
	b.Edge = newEdge(EdgeConfig{
		Name: "n1", Address: netip.MustParseAddrPort("127.0.0.1:5060"), Secret: []byte("shared"),
		Directory: b.directory, NumberOwner: b.directory.NumberOwner, Shards: b, Logger: slog.New(slog.DiscardHandler),
	})
	b.network = b
	return b
}

func (b *harness) UpdateDirectory(_ context.Context, _, changes []cluster.Change) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.writes++
	_, err := b.directory.Apply(changes, false)
	return err
}

func (b *harness) markAuthenticated(*model.Flow)             {}
func (b *harness) Version() int                              { return b.version }
func (b *harness) Count() uint32                             { return 3 }
func (b *harness) Slot(key string) uint32                    { return uint32(len(key)) }
func (b *harness) ShardOf(slot uint32) uint32                { return slot % 3 }
func (b *harness) Leader(uint32) (string, uint64, bool)      { return "n1", b.term, b.quorum }
func (b *harness) Offer(_ string, o *model.ForwardedMessage) { b.forwarded = append(b.forwarded, o) }

func (b *harness) send(flow *model.Flow, data []byte) error {
	if flow.Connection > b.flow.Connection {
		return transport.ErrNoConnection
	}
	b.answers <- data
	return nil
}

// put returns the edge's own answer, or nil if it gave none.
func (b *harness) put(text string) *sipgo.Response {
	b.receive([]byte(text), b.flow.CloneVT())
	b.workers.Wait()
	return b.answer()
}

func (b *harness) answer() *sipgo.Response {
	if len(b.answers) == 0 {
		return nil
	}
	parsed, err := sipgo.ParseMessage(<-b.answers)
	require.NoError(b.t, err)
	return parsed.(*sipgo.Response)
}

// sign answers one of a response's challenges, with another library's digest.
func (b *harness) sign(challenge *sipgo.Response, which int, o client.Options) string {
	headers := append(challenge.GetHeaders("WWW-Authenticate"), challenge.GetHeaders("Proxy-Authenticate")...)
	parsed, err := client.ParseChallenge(headers[which].Value())
	require.NoError(b.t, err)
	credentials, err := client.Digest(parsed, o)
	require.NoError(b.t, err)
	return "Authorization: " + credentials.String()
}

func ann(method string) client.Options {
	return client.Options{Method: method, URI: "sip:x", Username: "+100", Password: "secret"}
}

// ask sends a request as Ann, and answers the challenge.
func (b *harness) ask(start, content string, headers ...string) *sipgo.Response {
	res := b.put(b.Compose(start, content, headers...))
	if res == nil || res.StatusCode != 401 && res.StatusCode != 407 {
		return res
	}
	method, _, _ := strings.Cut(start, " ")
	return b.put(b.Compose(start, content, append(headers, b.sign(res, 0, ann(method)))...))
}

func (b *harness) lastForwarded() *model.Message { return b.forwarded[len(b.forwarded)-1].Message }

func values(res *sipgo.Response, name string) (list []string) {
	for _, h := range res.GetHeaders(name) {
		list = append(list, h.Value())
	}
	return list
}

const (
	infoType = "Content-Type: application/vnd.3gpp.mcptt-info+xml"
	chatInfo = `<mcpttinfo><mcptt-Params><session-type>chat</session-type><mcptt-request-uri>SIP:chat@X</mcptt-request-uri>` +
		`<mcptt-calling-user-id>sip:bob@x</mcptt-calling-user-id></mcptt-Params></mcpttinfo>`
)

func TestWhereARequestGoes(t *testing.T) {
	b := newHarness(t)
	session := model.NewID(77, 1<<40)
	const listType = "Content-Type: multipart/mixed;boundary=b"
	listing := func(kind, id string) string {
		return "--b\r\n" + infoType + "\r\n\r\n<mcpttinfo><mcptt-Params><session-type>" + kind +
			"</session-type></mcptt-Params></mcpttinfo>\r\n" +
			"--b\r\nContent-Type: application/resource-lists+xml\r\n\r\n" +
			`<resource-lists><list><entry uri="` + id + `"/></list></resource-lists>` + "\r\n--b--\r\n"
	}
	for _, c := range []struct {
		start, content string
		headers        []string
		group          string
		slot           uint32
	}{
		{"INVITE sip:mcptt@x", chatInfo, []string{infoType}, "sip:chat@x", b.Slot("sip:chat@x")},
		{"INVITE sip:MCPTT@127.0.0.1:5060", siptest.SDP, []string{siptest.SDPType}, "", b.Slot("sip:ann@x")},
		{"INVITE sip:mcptt@x", listing("private", "sip:chat@x"), []string{listType}, "sip:chat@x", b.Slot("sip:chat@x")},
		{"INVITE sip:mcptt@x", listing("private", "sip:bob@x"), []string{listType}, "", b.Slot("sip:ann@x")},
		{"INVITE sip:mcptt@x", listing("first-to-answer", "sip:chat@x"), []string{listType}, "", b.Slot("sip:ann@x")},
		{"INVITE sip:chat@x", siptest.SDP, []string{siptest.SDPType}, "sip:chat@x", b.Slot("sip:chat@x")},
		{"INVITE sip:bob@x", siptest.SDP, []string{siptest.SDPType}, "", b.Slot("sip:ann@x")},
		{"INVITE " + model.SessionIdentity(session, "127.0.0.2"), chatInfo, []string{infoType}, "", 77},
		{"MESSAGE sip:mcptt@x", chatInfo, []string{infoType}, "sip:chat@x", b.Slot("sip:chat@x")},
		{"SUBSCRIBE " + model.SessionIdentity(session, "x"), "", []string{"Event: conference"}, "", 77},
	} {
		require.Nil(t, b.ask(c.start, c.content, c.headers...), c.start)
		msg := b.lastForwarded()
		require.Equal(t, []any{"sip:ann@x", c.group, c.slot}, []any{msg.User, msg.Group, msg.Slot}, c.start)
	}
	require.Nil(t, b.put(b.Compose("BYE sip:anything", "", "To: <sip:a@b>;tag="+model.FormatID(session))))
	require.Equal(t, b.ShardOf(77), b.forwarded[len(b.forwarded)-1].Shard)
}

func TestWhatTheEdgeRefusesReachesNoShard(t *testing.T) {
	b := newHarness(t)
	for _, c := range []struct {
		start, content string
		headers        []string
		status         int
	}{
		{"INVITE sip:nothing@x", chatInfo, []string{infoType}, 404},
		{"INVITE sip:nobody@x", siptest.SDP, []string{siptest.SDPType}, 404},
		{"REGISTER sip:elsewhere", "", nil, 404},
		{"REGISTER sip:x", "", []string{"To: <sip:bob@x>"}, 403},
		{"INVITE http://x", "", nil, 416},
		{"JUMP sip:mcptt@x", "", nil, 405},
		{"BYE sip:mcptt@x", "", []string{"To: <sip:a@b>;tag=theirs"}, 481},
		{"INVITE sip:mcptt@x", "", []string{"Require: precondition"}, 420},
		{"INVITE sip:mcptt@x", "", []string{"Supported: timer", "Session-Expires: 89"}, 422},
		{"INVITE sip:mcptt@x", "<mcpttinfo>", []string{infoType}, 400},
		{"INVITE sip:mcptt@x", "m=", []string{siptest.SDPType}, 400},
		{"INVITE sip:mcptt@x", siptest.SDP, []string{siptest.SDPType, "Content-Encoding: gzip"}, 415},
		{"MESSAGE sip:mcptt@x", "hello", []string{"Content-Type: text/plain"}, 415},
		{"SUBSCRIBE sip:mcptt@x", "", []string{"Event: dialog"}, 489},
		{"PUBLISH sip:mcptt@x", "", []string{"Event: presence", "Expires: 3600"}, 423},
		{"OPTIONS sip:x", "", nil, 200},
	} {
		require.Equal(t, c.status, b.ask(c.start, c.content, c.headers...).StatusCode, "%s %v", c.start, c.headers)
	}
	require.Empty(t, b.forwarded)
	require.Zero(t, b.writes)
}

func TestAMessageOfARequestTypeThatIsNotServedIsRefusedAsThat(t *testing.T) {
	b := newHarness(t)
	info := func(elements string) string {
		return "<mcpttinfo><mcptt-Params>" + elements +
			"<anyExt><request-type>transfer-private-call-request</request-type></anyExt></mcptt-Params></mcpttinfo>"
	}
	const toGroup = "<mcptt-request-uri>sip:chat@x</mcptt-request-uri>"
	for _, elements := range []string{"", toGroup, "<mcptt-request-uri>sip:bob@x</mcptt-request-uri>"} {
		res := b.ask("MESSAGE sip:mcptt@x", info(elements), infoType)
		require.Equal(t, 501, res.StatusCode)
		require.Contains(t, values(res, "Warning")[0], "does not serve the request-type transfer-private-call-request")
	}
	require.Empty(t, b.forwarded)
	require.Nil(t, b.ask("MESSAGE sip:mcptt@x", info(toGroup+"<alert-ind>true</alert-ind>"), infoType), "an alarm is never lost")
}

func TestRegistrar(t *testing.T) {
	b := newHarness(t)
	contacts := func(headers ...string) []string {
		res := b.ask("REGISTER sip:x", "", headers...)
		require.Equal(t, 200, res.StatusCode)
		return values(res, "Contact")
	}
	const device = `;+sip.instance="<urn:a>"`
	require.Equal(t, []string{"<sip:1@h>;expires=3600"}, contacts("Contact: <sip:1@h>", "Expires: 600000"))
	require.Len(t, contacts("Contact: <sip:2@h>"+device), 2)
	require.Equal(t, "<sip:3@h>"+device+";expires=60", contacts("Contact: <sip:3@h>;expires=60" + device)[0],
		"the device's old contact makes way")
	require.Len(t, contacts("Contact: <sip:1@h>;expires=0"), 1)
	require.Equal(t, 500, b.ask("REGISTER sip:x", "", "CSeq: 1 REGISTER").StatusCode)
	for i := range 2 * maxBindings {
		require.LessOrEqual(t, len(contacts(fmt.Sprintf("Contact: <sip:%d@h>", i))), maxBindings)
	}
	require.Equal(t, 400, b.ask("REGISTER sip:x", "", "Contact: *").StatusCode)
	require.Empty(t, contacts("Contact: *", "Expires: 0"))
	require.Nil(t, b.directory.Registration("sip:ann@x"))
}

func TestPublishSetsTheWholeAffiliation(t *testing.T) {
	b := newHarness(t)
	const pidf = `<presence xmlns:a="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:ann@x"><tuple id="c"><status>` +
		`<a:affiliation group="sip:other@x"/><a:affiliation group="sip:chat@X"/></status></tuple><a:p-id>7</a:p-id></presence>`
	headers := func(more ...string) []string {
		return append([]string{"Event: presence", "Content-Type: application/pidf+xml"}, more...)
	}
	const forever = "Expires: 4294967295"
	challenge := b.put(b.Compose("PUBLISH sip:mcptt@x", ""))
	first := b.Compose("PUBLISH sip:mcptt@x", pidf, headers(forever, b.sign(challenge, 0, ann(wire.PUBLISH)))...)
	etag := values(b.put(first), "SIP-ETag")[0]
	a := b.directory.Affiliation("sip:ann@x")
	require.Equal(t, []any{[]string{"sip:chat@x"}, "7"}, []any{a.Groups, a.Publication.Id})
	require.Nil(t, b.directory.Affiliation("sip:bob@x"), "the body's user counts for nothing")

	require.Equal(t, 412, b.ask("PUBLISH sip:mcptt@x", "", headers(forever, "SIP-If-Match: other")...).StatusCode)
	require.Equal(t, 200, b.ask("PUBLISH sip:mcptt@x", "", headers(forever, "SIP-If-Match: "+etag)...).StatusCode)
	require.Equal(t, a.Groups, b.directory.Affiliation("sip:ann@x").Groups)
	require.Equal(t, 200, b.ask("PUBLISH sip:mcptt@x", pidf, headers("Expires: 0")...).StatusCode)
	require.Equal(t, etag, values(b.put(first), "SIP-ETag")[0], "a late retransmission")
	require.Empty(t, b.directory.Affiliation("sip:ann@x").Groups)
}

func TestAPublishBeyondTheLimitKeepsTheGroupsThatTheUserHas(t *testing.T) {
	b := newHarness(t)
	b.provisionAnew(strings.ReplaceAll(system, `members: ["sip:bob@x"]`, `members: ["sip:ann@x"]`) + "settings: {max_affiliations: 1}")
	require.NoError(t, b.directory.Affiliate(t.Context(), "sip:ann@x", "sip:other@x"))
	const pidf = `<presence><tuple><status><affiliation group="sip:chat@x"/><affiliation group="sip:other@x"/></status></tuple></presence>`
	res := b.ask("PUBLISH sip:mcptt@x", pidf, "Event: presence", "Content-Type: application/pidf+xml", "Expires: 4294967295")
	require.Equal(t, 200, res.StatusCode)
	require.Equal(t, []string{"sip:other@x"}, b.directory.Affiliation("sip:ann@x").Groups)
}

func TestOurRequestOnAClosedConnectionFailsAtOnce(t *testing.T) {
	b := newHarness(t)
	closed := &model.Flow{Connection: 1, Remote: b.flow.Remote}
	b.Deliver(&model.Delivery{Messages: []*model.Outbound{siptest.Request(wire.INVITE, 1, closed), siptest.Request(wire.ACK, 1, closed)}})
	require.Len(t, b.forwarded, 1)
	require.Equal(t, []any{uint32(480), wire.INVITE, siptest.Leg},
		[]any{b.lastForwarded().Status, b.lastForwarded().Method, b.lastForwarded().Leg})
}

// A trusted core gets past authentication, so its bytes reach every reader of the edge.
func FuzzEdge(f *testing.F) {
	b := newHarness(f)
	const asserted = "P-Asserted-Identity: <sip:+100@ims>"
	f.Add(b.Compose("INVITE sip:mcptt@x", chatInfo, infoType, asserted, "Resource-Priority: mcpttp.15"))
	f.Add(b.Compose("INVITE sip:bob@x", siptest.SDP, siptest.SDPType, asserted))
	f.Add(b.Compose("REGISTER sip:x", "", asserted, "Expires: 5"))
	f.Add(b.Compose("REGISTER sip:x", "", `Authorization: Digest username="a", realm="x", nonce="00", response="1"`))
	f.Add(b.Compose("PUBLISH sip:mcptt@x", "<presence/>", asserted, "Event: presence", "Expires: 0", "Content-Type: application/pidf+xml"))
	f.Add(b.Compose("OPTIONS sip:x", "", "Require: "+strings.Repeat("a,", 2000), "Require: "+strings.Repeat("a,", 2000)))
	f.Add(b.Compose("REGISTER sip:x", "", asserted, "Path: "+strings.Repeat("a,", 2000), "Path: "+strings.Repeat("a,", 2000)))
	f.Add(b.Compose("INVITE sip:mcptt@x", `<?xml version="1.0" encoding="latin1"?><resource-lists><list>`+
		strings.Repeat(`<entry uri="`+strings.Repeat("\xe9", 4000)+`"/>`, 15)+"</list></resource-lists>",
		asserted, "Content-Type: application/resource-lists+xml"))
	b.flow.Remote = "127.0.5.1:5060"
	f.Fuzz(func(t *testing.T, text string) {
		text = text[:min(len(text), model.MaxReceivedMessage)] // No transport delivers more.
		b.forwarded = nil
		b.receive([]byte(text), b.flow.CloneVT())
		b.workers.Wait()
		for len(b.answers) > 0 {
			answer := string(<-b.answers)
			require.True(t, strings.HasPrefix(answer, "SIP/2.0 "))
			require.LessOrEqual(t, len(answer), model.MaxSentDatagram)
			if !strings.HasPrefix(answer, "SIP/2.0 200 ") { // That may list the bindings of earlier inputs.
				require.LessOrEqual(t, len(answer), len(text)+model.MaxRefusalGrowth)
			}
		}
		for _, o := range b.forwarded {
			b.Deliver(&model.Delivery{Settled: []uint64{o.RequestId}})
			require.LessOrEqual(t, o.Message.SizeVT(), model.MaxForwardedMessage)
			first := o.Message.Leg == 0 && o.Message.Method != wire.CANCEL
			require.Equal(t, first, b.directory.User(o.Message.User) != nil)
		}
	})
}
