package phones

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

const t1 = 500 * time.Millisecond

func (b *Bank) serve() {
	for buffer := make([]byte, 1<<16); ; {
		n, control, from, err := b.sip.ReadFrom(buffer)
		if err != nil {
			return
		}
		msg, phone := Message(buffer[:n]), b.sip.phoneAt(control.Dst)
		if phone < 0 || phone >= b.cfg.Phones {
			continue
		}
		if msg.Status() == 0 {
			b.answer(phone, msg, from)
		} else if responses, ok := b.pending.Load(msg.Header("Call-ID")); ok {
			select {
			case responses.(chan Message) <- msg:
			default:
			}
		}
	}
}

// answer gives every request a 200, and keeps no state. A retransmission gets the same one.
func (b *Bank) answer(phone int, req Message, from net.Addr) {
	method, _, _ := strings.Cut(string(req), " ")
	if method == "ACK" || !strings.Contains(string(req), "\r\n\r\n") || req.Header("CSeq") == "" {
		return
	}
	var res strings.Builder
	res.WriteString("SIP/2.0 200 OK\r\n")
	for _, name := range [...]string{"Via", "Record-Route", "From", "To", "Call-ID", "CSeq"} {
		for _, value := range req.all(name) {
			if name == "To" && !strings.Contains(value, ";tag=") {
				value += ";tag=callee"
			}
			res.WriteString(name + ": " + value + "\r\n")
		}
	}
	var content string
	if method == "INVITE" {
		b.setRelay(phone, req)
		res.WriteString(b.contact(phone) + "Content-Type: application/sdp\r\n")
		content = b.sdp(phone, strings.Contains(string(req), "m=application"))
	}
	b.sip.send(phone, []byte(res.String()+lengthAndBody(content)), from)
}

func lengthAndBody(content string) string {
	return "Content-Length: " + strconv.Itoa(len(content)) + "\r\n\r\n" + content
}

func (b *Bank) contact(phone int) string {
	return "Contact: <sip:" + b.cfg.User(phone) + "@" + b.sip.addressOf(phone).String() + ":" + b.sip.port + ">\r\n"
}

func (b *Bank) sdp(phone int, floor bool) string {
	host := b.sip.addressOf(phone).String()
	voice := b.voiceOf(phone)
	sdp := "v=0\r\no=- 1 1 IN IP4 " + host + "\r\ns=-\r\nc=IN IP4 " + host + "\r\nt=0 0\r\nm=audio " + b.media.port +
		voice.describe() + "a=sendrecv\r\n"
	if floor {
		sdp += "m=application " + b.media.port + " udp MCPTT\r\n"
	}
	return sdp
}

// setRelay notes where a message's SDP wants media.
func (b *Bank) setRelay(phone int, msg Message) {
	host := net.ParseIP(between(string(msg), "\nc=IN IP4 ", "\r"))
	at := func(stream string) *net.UDPAddr {
		port, _ := strconv.Atoi(between(string(msg), "\nm="+stream+" ", " "))
		return &net.UDPAddr{IP: host, Port: port}
	}
	b.relays[phone].Store(&relay{at("audio"), at("application")})
}

// Call is a dialog that a phone began. Use it from one goroutine at a time.
type Call struct {
	bank           *Bank
	phone, cseq    int
	id, target, to string
	route          string
}

func (b *Bank) newCall(phone int, target, to string) *Call {
	return &Call{bank: b, phone: phone, id: b.sip.port + "-" + strconv.FormatUint(b.serial.Add(1), 36), target: target, to: "<" + to + ">"}
}

func (b *Bank) identity(phone int) string { return "sip:" + b.cfg.User(phone) + "@" + b.cfg.Domain }

// Register registers a phone for an hour.
func (b *Bank) Register(ctx context.Context, phone int) error {
	c := b.newCall(phone, "sip:"+b.cfg.Domain, b.identity(phone))
	_, err := c.transactWithAuth(ctx, "REGISTER", b.contact(phone)+"Expires: 3600\r\n", "")
	return err
}

// ReportLocation tells the server where a phone's user is.
func (b *Bank) ReportLocation(ctx context.Context, phone int, at *model.Position) error {
	service, part := "sip:mcptt@"+b.cfg.Domain, body.LocationReport(at, false)
	c := b.newCall(phone, service, service)
	_, err := c.transactWithAuth(ctx, "MESSAGE", "Content-Type: "+part.ContentType+"\r\n", string(part.Content))
	return err
}

// Dial calls another phone, and returns once it has acknowledged the answer.
func (b *Bank) Dial(ctx context.Context, caller, callee int) (*Call, error) {
	return b.invite(ctx, caller, b.identity(callee), "application/sdp", b.sdp(caller, false))
}

// Join joins an MCPTT chat group's call.
func (b *Bank) Join(ctx context.Context, phone int, group string) (*Call, error) {
	contentType, content := body.Encode(&model.Body{
		Info:   &model.Info{SessionType: model.Chat, RequestUri: group},
		Others: []*model.Part{{ContentType: "application/sdp", Content: []byte(b.sdp(phone, true))}},
	})
	return b.invite(ctx, phone, "sip:mcptt@"+b.cfg.Domain, contentType, string(content))
}

func (b *Bank) invite(ctx context.Context, phone int, target, contentType, content string) (*Call, error) {
	c := b.newCall(phone, target, target)
	res, err := c.transactWithAuth(ctx, "INVITE", b.contact(phone)+"Content-Type: "+contentType+"\r\n", content)
	if err != nil {
		return nil, err
	}
	b.setRelay(phone, res)
	c.to, c.target = res.Header("To"), between(res.Header("Contact"), "<", ">")
	for _, hop := range slices.Backward(res.all("Record-Route")) {
		c.route += "Route: " + hop + "\r\n"
	}
	c.send(c.head("ACK", "ack", c.to) + lengthAndBody(""))
	return c, nil
}

// Hangup ends the call.
func (c *Call) Hangup(ctx context.Context) error {
	res, err := c.transact(ctx, "BYE", lengthAndBody(""))
	return statusError("BYE", res, err)
}

func statusError(method string, res Message, err error) error {
	if err == nil && res.Status() >= 300 {
		line, _, _ := strings.Cut(string(res), "\r")
		return fmt.Errorf("%s: %s %s", method, line, res.Header("Warning"))
	}
	return err
}

// transactWithAuth sends a request without credentials, and then with them (RFC 3261 22).
func (c *Call) transactWithAuth(ctx context.Context, method, headers, content string) (Message, error) {
	res, err := c.transact(ctx, method, headers+lengthAndBody(content))
	if status := res.Status(); status == 401 || status == 407 {
		cfg, name := &c.bank.cfg, map[int]string{401: "Authorization: ", 407: "Proxy-Authorization: "}[status]
		login := Login{cfg.User(c.phone), cfg.Domain, cfg.Password(c.phone), res.Nonce()}
		res, err = c.transact(ctx, method, headers+name+login.credentials(method, c.target, 1)+"\r\n"+lengthAndBody(content))
	}
	return res, statusError(method, res, err)
}

func (c *Call) head(method, branch, to string) string {
	b, cseq := c.bank, strconv.Itoa(c.cseq)
	return method + " " + c.target + " SIP/2.0\r\nVia: SIP/2.0/UDP " + b.sip.addressOf(c.phone).String() + ":" + b.sip.port +
		";rport;branch=z9hG4bK" + c.id + "." + cseq + branch +
		"\r\nMax-Forwards: 70\r\n" + c.route + "From: <" + b.identity(c.phone) + ">;tag=" + c.id + "\r\nTo: " + to + "\r\nCall-ID: " + c.id +
		"\r\nCSeq: " + cseq + " " + method + "\r\n"
}

func (c *Call) send(text string) {
	servers := c.bank.cfg.Servers
	c.bank.sip.send(c.phone, []byte(text), net.UDPAddrFromAddrPort(servers[c.phone%len(servers)]))
}

// transact repeats a request until it has a response, and returns the final one.
func (c *Call) transact(ctx context.Context, method, tail string) (Message, error) {
	c.cseq++
	request, cseq, responses := c.head(method, "", c.to)+tail, strconv.Itoa(c.cseq)+" "+method, make(chan Message, 4)
	c.bank.pending.Store(c.id, responses)
	defer c.bank.pending.Delete(c.id)
	interval, again := t1, time.NewTimer(t1)
	defer again.Stop()
	for c.send(request); ; {
		select {
		case <-ctx.Done():
			return "", fmt.Errorf("%s: %w", method, context.Cause(ctx))
		case <-again.C:
			c.send(request)
			interval *= 2
			again.Reset(interval)
		case res := <-responses:
			switch status := res.Status(); {
			case res.Header("CSeq") != cseq:
			case status < 200:
				again.Stop()
			case status >= 300 && method == "INVITE":
				c.send(c.head("ACK", "", res.Header("To")) + lengthAndBody(""))
				fallthrough
			default:
				return res, nil
			}
		}
	}
}
