package main

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"holdfast/internal/codec/floormsg"
	"holdfast/internal/operator/api"
)

const (
	diagramTime = "15:04:05.000"
	// The widths from the user's vertical line to the first node's, and between two nodes'.
	firstColumnWidth, nodeColumnWidth = 44, 8
)

// sequenceDiagram draws messages as arrows between vertical lines: one for the user, and one for each node.
type sequenceDiagram struct {
	out   io.Writer
	nodes []string
	full  bool
	drawn int // The nodes in the last heading.
}

func newSequenceDiagram(out io.Writer, nodes []api.Node, full bool) *sequenceDiagram {
	d := &sequenceDiagram{out: out, full: full}
	for _, n := range nodes {
		d.nodes = append(d.nodes, n.Name)
	}
	return d
}

func (d *sequenceDiagram) add(line api.Traced) {
	at := line.At.Local().Format(diagramTime)
	if line.Message == nil {
		fmt.Fprintln(d.out, at, printable(line.Note))
		return
	}
	if !slices.Contains(d.nodes, line.Node) {
		d.nodes = append(d.nodes, line.Node)
	}
	if d.drawn < len(d.nodes) {
		d.drawn = len(d.nodes)
		heading := fmt.Sprintf("%*s %-*s", len(at), "", firstColumnWidth, "user")
		for _, name := range d.nodes {
			heading += fmt.Sprintf("%-*s ", nodeColumnWidth-1, name)
		}
		fmt.Fprintln(d.out, strings.TrimRight(heading, " "))
	}
	column := slices.Index(d.nodes, line.Node)
	label, remark := summarise(string(line.Message))
	if line.Floor {
		label, remark = summariseFloor(line.Message)
	}
	width := firstColumnWidth + column*nodeColumnWidth
	shaft := []rune(fmt.Sprintf("-- %.*s %s", firstColumnWidth-10, label, strings.Repeat("-", width)))[:width-2]
	arrow := string(shaft) + ">"
	if line.Sent {
		arrow = "<" + string(shaft)
	}
	rest := strings.Repeat(strings.Repeat(" ", nodeColumnWidth-1)+"|", len(d.nodes)-1-column)
	fmt.Fprintf(d.out, "%s |%s|%s  %s\n", at, arrow, rest, strings.TrimSpace(line.Transport+" "+line.Remote+"  "+remark))
	if d.full && !line.Floor {
		for text := range strings.Lines(string(line.Message)) {
			fmt.Fprintln(d.out, "   ", printable(strings.ReplaceAll(strings.TrimRight(text, "\r\n"), "\t", " ")))
		}
	}
}

var (
	cseqMethod    = regexp.MustCompile(`(?im)^CSeq\s*:\s*\d+\s+(\w+)`)
	remarkHeaders = regexp.MustCompile(`(?im)^(?:Warning\s*:[^"\n]*"([^"\n]*)|Resource-Priority\s*:\s*(\S+))`)
)

// summarise gives a request's method, or a response's status and method; and any warnings and priority.
func summarise(message string) (label, remark string) {
	first, _, _ := strings.Cut(message, "\n")
	label, status, _ := strings.Cut(strings.TrimSpace(first), " ")
	if strings.HasPrefix(label, "SIP/") {
		label = status
		if cseqMethod.MatchString(message) {
			label += " (" + cseqMethod.FindStringSubmatch(message)[1] + ")"
		}
	}
	for _, found := range remarkHeaders.FindAllStringSubmatch(message, -1) {
		remark += found[1] + found[2] + "  "
	}
	return printable(label), printable(remark)
}

// summariseFloor gives a floor message's name, and the fields that explain it.
func summariseFloor(datagram []byte) (label, remark string) {
	messages, err := floormsg.Parse(datagram)
	if err != nil || len(messages) == 0 {
		return "floor message", ""
	}
	m := messages[0]
	for _, field := range []struct {
		bit  floormsg.Field
		text string
	}{
		{floormsg.HasGrantedParty, "by " + m.GrantedParty},
		{floormsg.HasPriority, fmt.Sprint("priority ", m.Priority)},
		{floormsg.HasDuration, fmt.Sprint("for ", m.Duration, " s")},
		{floormsg.HasCause, fmt.Sprint("cause ", m.Cause, " ", m.Phrase)},
		{floormsg.HasQueueInfo, fmt.Sprint("queue position ", m.QueuePosition)},
	} {
		if m.Has&field.bit != 0 {
			remark += field.text + "  "
		}
	}
	return m.Type.String(), printable(remark)
}
