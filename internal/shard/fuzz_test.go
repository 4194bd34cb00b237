package shard

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	sipgo "github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
	"holdfast/media"
	"holdfast/sip"
)

// fuzzEdge is a real edge that trusts its one client as a core, and keeps what it would offer to the shards.
type fuzzEdge struct {
	client net.Conn
	offers chan *model.ForwardedMessage
	edge   *sip.Edge
}

func (*fuzzEdge) Count() uint32                               { return 1 }
func (*fuzzEdge) Slot(string) uint32                          { return 0 }
func (*fuzzEdge) ShardOf(uint32) uint32                       { return 0 }
func (*fuzzEdge) Leader(uint32) (string, uint64, bool)        { return "n0", 1, true }
func (d *fuzzEdge) Offer(_ string, o *model.ForwardedMessage) { d.offers <- o }

// lockedStore takes no write once it is frozen, so that one input cannot change the next one's directory.
type lockedStore struct {
	*directory.Directory
	frozen bool
}

func (*lockedStore) Version() int { return cluster.Version2 }

func (s *lockedStore) UpdateDirectory(_ context.Context, _, changes []cluster.Change) (err error) {
	if !s.frozen {
		_, err = s.Apply(changes, false)
	}
	return err
}

func newFuzzEdge(f *testing.F) *fuzzEdge {
	store := &lockedStore{}
	store.Directory = directory.New(store)
	p, _, err := provision.Parse("system", []byte(system+"trusted_cores: [127.0.0.1]\n"))
	require.NoError(f, err)
	_, err = store.Provision(f.Context(), p)
	require.NoError(f, err)
	store.frozen = true
	free, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(f, err)
	free.Close()
	d := &fuzzEdge{offers: make(chan *model.ForwardedMessage, 1000)}
	d.edge, err = sip.Listen(sip.EdgeConfig{
		Name: "n0", Address: free.Addr().(*net.TCPAddr).AddrPort(), Exempt: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
		Directory: store.Directory, Shards: d, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(f, err)
	f.Cleanup(d.edge.Close)
	d.client, err = net.Dial("udp", free.Addr().String())
	require.NoError(f, err)
	f.Cleanup(func() { d.client.Close() })
	return d
}

// send returns what the edge makes of a datagram. An OPTIONS after it shows when that is done.
func (d *fuzzEdge) send(t *testing.T, datagram string) (offers []*model.ForwardedMessage) {
	fence := fmt.Sprint(rand.Uint64())
	_, _ = d.client.Write([]byte(datagram)) // One that is too large is no input.
	_, err := fmt.Fprintf(d.client,
		"OPTIONS sip:x SIP/2.0\r\nv: SIP/2.0/UDP h\r\nf: <sip:a@b>\r\nt: <sip:a@b>\r\ni: %s\r\nCSeq: 1 OPTIONS\r\n\r\n", fence)
	require.NoError(t, err)
	require.NoError(t, d.client.SetReadDeadline(time.Now().Add(time.Minute)))
	for answer := make([]byte, 512); !bytes.Contains(answer, []byte(fence)); {
		_, err := d.client.Read(answer)
		require.NoError(t, err)
	}
	for len(d.offers) > 0 {
		o := <-d.offers
		d.edge.Deliver(&model.Delivery{Settled: []uint64{o.RequestId}})
		offers = append(offers, o)
	}
	return offers
}

// instantCore is a core whose commits are at once, and whose messages and plans go nowhere.
type instantCore struct {
	*simNode
	t    *testing.T
	said string // All the SIP so far.
}

func (*instantCore) Apply(media.Plan) {}

func (b *instantCore) Deliver(_ string, d *model.Delivery) {
	for _, out := range d.Messages {
		_, _, err := sipgo.NewParser(sipgo.WithHeadersParsers(map[string]sipgo.HeaderParser{})).ParseHeaders(out.Data, false)
		head, content, _ := bytes.Cut(out.Data, []byte("\r\n\r\n"))
		require.NoError(b.t, err, "%s", out.Data)
		require.True(b.t, bytes.HasSuffix(head, fmt.Append(nil, "Content-Length: ", len(content))), "%s", out.Data)
		require.LessOrEqual(b.t, len(out.Data), model.MaxSentMessage)
		b.said += string(out.Data)
	}
}

func (b *instantCore) takeOver() *core {
	s := b.sim
	w := &env{Directory: s.directory, Nodes: b, wall: func() int64 { return s.now }, random: s.random}
	s.term++
	return newCore(w, b, portRange{address: b.host, lanes: 8}, s.term, s.stored(), nil, s.now)
}

func (b *instantCore) settle(c *core) {
	s := b.sim
	for spins := 0; c.pending() || c.next() <= s.now; spins++ {
		require.Less(b.t, spins, 10000, "the shard never comes to rest")
		c.endInactive(c.tickFloors(s.now))
		c.work(s.now)
		batch := c.cut()
		for _, change := range batch.changes {
			require.LessOrEqual(b.t, len(change.Value), maxRecordBytes(change.Key), "the record %q", change.Key)
		}
		store(s.records, batch.changes)
		c.committed(batch, s.now)
		for _, write := range batch.writes {
			if write.pending != nil {
				c.journal.Delete(write.pending)
			}
		}
	}
}

// maxRecordBytes returns the stated bound of a record, by the letter of its kind.
func maxRecordBytes(key string) int {
	if key[0] == 'd' || key[0] == 't' {
		return model.MaxDialogRecord
	}
	return model.MaxCallRecord
}

// What a script may refer to in our last messages.
var references = map[string]*regexp.Regexp{
	"{to}":   regexp.MustCompile(`To: .*tag=([0-9a-f]{16})`),
	"{from}": regexp.MustCompile(`From: .*tag=([0-9a-f]{16})`),
	"{call}": regexp.MustCompile(`Call-ID: ([0-9a-f]{16}@x)`),
}

// FuzzBytesToEffects sends a script of datagrams through a real edge into a shard, with a takeover after each.
// Nothing may panic or spin, all that the shard says must be SIP, all that it stores or sends must be within
// its bound, and when the peers have fallen silent no call is left.
func FuzzBytesToEffects(f *testing.F) {
	const sdp = "v=0\r\nc=IN IP4 127.0.1.0\r\nm=audio 4000 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\nm=application 4002 udp MCPTT\r\n" +
		"a=fmtp:MCPTT mc_implicit_request\r\n"
	mixed := func(info, more string) string {
		return "c: multipart/mixed;boundary=b\r\n\r\n--b\r\nc: application/sdp\r\n\r\n" + sdp +
			"\r\n--b\r\nc: application/vnd.3gpp.mcptt-info+xml\r\n\r\n" +
			"<mcpttinfo><mcptt-Params>" + info + "</mcptt-Params></mcpttinfo>\r\n" + more + "--b--\r\n"
	}
	request := func(method string, cseq int, tag, rest string) string {
		return fmt.Sprintf("%s sip:mcptt@x SIP/2.0\r\nv: SIP/2.0/UDP h\r\nf: <sip:ann@x>;tag=a\r\nt: <sip:mcptt@x>%s\r\ni: c\r\n"+
			"CSeq: %d %s\r\nm: <sip:a@h>\r\n"+
			"P-Asserted-Identity: <sip:ann@x>\r\nk: 100rel, timer\r\n%s\x00", method, tag, cseq, method, rest)
	}
	const (
		chat       = "<session-type>chat</session-type><mcptt-request-uri>sip:chat@x</mcptt-request-uri>"
		help, ours = "<emergency-ind>1</emergency-ind>", ";tag={to}"
		toBob      = "--b\r\nc: application/resource-lists+xml\r\n\r\n" +
			"<resource-lists><list><entry uri=\"sip:bob@x\"/></list></resource-lists>\r\n"
		bobAnswers = "SIP/2.0 200 OK\r\nv: SIP/2.0/UDP h\r\nf: <sip:ann@x>;tag={from}\r\nt: <sip:bob@x>;tag=b\r\ni: {call}\r\n" +
			"CSeq: 1 INVITE\r\nc: application/sdp\r\n\r\n" + sdp + "\x00"
	)
	f.Add(request("INVITE", 1, "", mixed(chat, "")) + request("ACK", 1, ours, "\r\n") + request("INVITE", 2, ours, mixed(chat+help, "")) +
		request("PRACK", 3, ours, "\r\n") + request("BYE", 4, ours, "\r\n"))
	f.Add(request("INVITE", 1, "", mixed("<session-type>private</session-type>"+help, toBob)) + bobAnswers + request("ACK", 1, ours, "\r\n"))
	f.Add(request("INVITE", 1, "", mixed("<session-type>first-to-answer</session-type>", toBob)) + request("CANCEL", 1, "", "\r\n"))
	f.Add(request("MESSAGE", 1, "", mixed(chat+"<alert-ind>1</alert-ind>", "")) +
		request("SUBSCRIBE", 2, "", "o: presence\r\nExpires: 60\r\n\r\n"))
	f.Add(strings.Replace(request("INVITE", 1, "", mixed("", "")), "mcptt@", "pre-established@", 1) + request("ACK", 1, ours, "\r\n") +
		request("REFER", 2, ours, "r: <sip:chat@x>\r\n"+mixed(chat, "")))
	manyRoutes := strings.Repeat("Record-Route: "+strings.Repeat("a,", 1999)+"a\r\n", 16)
	f.Add(request("OPTIONS", 1, ";tag=0123456789abcdef", manyRoutes+"\r\n"))
	largePart := "--b\r\nc: application/vnd.3gpp.mcptt-location-info+xml\r\n\r\n<a>" + strings.Repeat("x", 60_000) + "</a>\r\n"
	f.Add(request("INVITE", 1, "", mixed(chat+help+"<alert-ind>1</alert-ind>", largePart)))
	const sdes = "m=audio 4004 RTP/SAVP 8 101\r\na=rtpmap:101 telephone-event/8000\r\na=ptime:40\r\n" +
		"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:0123456789012345678901234567890123456789|2^20|1:4\r\n"
	twoStreams := "c: application/sdp\r\n\r\n" + sdp + sdes
	toGroup := func(request string) string { return strings.Replace(request, "mcptt@", "chat@", 1) }
	f.Add(toGroup(request("INVITE", 1, "", twoStreams)) + request("ACK", 1, ours, "\r\n") + request("UPDATE", 2, ours, twoStreams))
	f.Add(toGroup(request("INVITE", 1, "", "\r\n")) + request("ACK", 1, ours, twoStreams) +
		request("INFO", 2, ours, "c: application/dtmf-relay\r\n\r\nSignal=*\r\n"))

	door := newFuzzEdge(f)
	f.Fuzz(func(t *testing.T, script string) {
		s := newSim(t, 1)
		s.core = nil // The simulation lends only its directory and its records.
		b := &instantCore{simNode: s.nodes[0], t: t}
		c := b.takeOver()
		for _, datagram := range strings.SplitN(script, "\x00", 8) {
			for _, name := range slices.Sorted(maps.Keys(references)) {
				if found := references[name].FindAllStringSubmatch(b.said, -1); found != nil {
					datagram = strings.ReplaceAll(datagram, name, found[len(found)-1][1])
				}
			}
			for _, o := range door.send(t, datagram) {
				o.Message.Trust = model.Trust_AUTHENTICATED // The one client speaks for every radio.
				c.receive(&model.ForwardedMessage{RequestId: o.RequestId, Message: o.Message, DirectoryChecked: true}, s.now)
			}
			b.settle(c)
			s.now += 10
			c = b.takeOver()
		}
		for range 110 { // Past the longest session timer.
			s.now += (s.now - 999_000) / 4
			b.settle(c)
			if sessions, _ := c.calls.Counts(); sessions == 0 {
				return
			}
		}
		require.Fail(t, "a call outlives its peers", b.said)
	})
}
