package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/textproto"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/testbed"
)

// asCore trusts the address that testCluster.connect sends from, so that a test's own socket needs no password.
func asCore(c *testbed.Config) { c.TrustedClients = []int{2} }

func withHeaders(request, headers string) string {
	return strings.Replace(request, "Content-Length", headers+"Content-Length", 1)
}

// readSIP returns the next message on a connection.
func (tc *testCluster) readSIP(stream *bufio.Reader) (startLine string, headers textproto.MIMEHeader, content string) {
	tc.t.Helper()
	text := textproto.NewReader(stream)
	startLine, err := text.ReadLine()
	tc.must(err)
	headers, err = text.ReadMIMEHeader()
	tc.must(err)
	length, err := strconv.Atoi(headers.Get("Content-Length"))
	tc.must(err)
	data := make([]byte, length)
	_, err = io.ReadFull(stream, data)
	tc.must(err)
	return startLine, headers, string(data)
}

func TestAnOverlongHeaderListGetsA400ThatNamesTheLimit(t *testing.T) {
	tc := start(t, 1, asCore)
	n := tc.Nodes[0]
	conn := tc.connect("tcp", n.SIP)
	stream := bufio.NewReader(conn)
	for _, header := range []string{"Record-Route", "Via", "Route", "Path", "Contact", "Require", "P-Asserted-Identity"} {
		// The tag looks like one of ours, so without a limit a shard would answer, and echo the list.
		request := strings.Replace(options(conn), ">\r\nCall-ID", ">;tag=0123456789abcdef\r\nCall-ID", 1)
		tc.send(conn, withHeaders(request, strings.Repeat(header+": "+strings.Repeat("a,", 1999)+"a\r\n", 16)))
		status, headers, _ := tc.readSIP(stream)
		assert.Equal(t, "SIP/2.0 400 Bad Request", status, header)
		assert.Regexp(t, header+` has more than \d+ entries`, headers.Get("Warning"))
		assert.Less(t, len(fmt.Sprint(headers)), 2000, "the answer does not repeat the list")
	}
	talkInTurn(tc.joinAtEachNode()...)
}

func TestAUserInVeryManyGroupsGetsItsAffiliations(t *testing.T) {
	const groups = 4000
	// An affiliation takes about 60 bytes and its group's ID. So Ann's list passes 1 MiB, and Bob's only a datagram.
	tc := start(t, 3, asCore, func(c *testbed.Config) {
		for i := range groups {
			members := []string{ann, bob}
			if i >= groups/4 {
				members = members[:1]
			}
			id := testbed.ID(fmt.Sprintf("%0210d", i))
			c.System.Groups = append(c.System.Groups, testbed.Group{ID: id, Members: members, AutoAffiliate: members})
		}
	})
	notification := func(conn net.Conn, user string) (listed int, warning string) {
		request := strings.ReplaceAll(options(conn), "OPTIONS", "SUBSCRIBE")
		tc.send(conn, withHeaders(request, fmt.Sprintf(
			"P-Asserted-Identity: <%s>\r\nContact: <sip:%s>\r\nEvent: presence\r\n", user, conn.LocalAddr())))
		for stream := bufio.NewReaderSize(conn, 1<<16); ; {
			if startLine, headers, content := tc.readSIP(stream); strings.HasPrefix(startLine, "NOTIFY") {
				assert.True(t, strings.HasSuffix(content, "</presence>"))
				return strings.Count(content, `status="affiliated"`), headers.Get("Warning")
			}
		}
	}
	// At most one of the nodes leads the user's shard, so the others get the NOTIFY over the link.
	for _, n := range tc.Nodes {
		listed, warning := notification(tc.connect("tcp", n.SIP), bob)
		assert.Equal(t, groups/4, listed)
		assert.Empty(t, warning)

		listed, warning = notification(tc.connect("tcp", n.SIP), ann)
		assert.Greater(t, listed, groups/2)
		assert.Contains(t, warning, fmt.Sprintf("only %d of %d", listed, groups))

		listed, warning = notification(tc.connect("udp", n.SIP), bob)
		assert.Greater(t, listed, 200)
		assert.Contains(t, warning, fmt.Sprintf("only %d of %d", listed, groups/4))
	}
}
