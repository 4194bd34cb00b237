package main

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"holdfast/internal/operator/api"
)

const (
	ladderTime = "15:04:05.000"
	// The widths from the user's rail to the first node's, and between two nodes'.
	firstSpan, nextSpan = 44, 8
)

// ladder has a rail for the user, and one for each node.
type ladder struct {
	out   io.Writer
	nodes []string
	full  bool
	drawn int // The nodes in the last heading.
}

func newLadder(out io.Writer, nodes []api.Node, full bool) *ladder {
	l := &ladder{out: out, full: full}
	for _, n := range nodes {
		l.nodes = append(l.nodes, n.Name)
	}
	return l
}

func (l *ladder) add(line api.Traced) {
	at := line.At.Local().Format(ladderTime)
	if line.Message == nil {
		fmt.Fprintln(l.out, at, printable(line.Note))
		return
	}
	if !slices.Contains(l.nodes, line.Node) {
		l.nodes = append(l.nodes, line.Node)
	}
	if l.drawn < len(l.nodes) {
		l.drawn = len(l.nodes)
		heading := fmt.Sprintf("%*s %-*s", len(at), "", firstSpan, "user")
		for _, name := range l.nodes {
			heading += fmt.Sprintf("%-*s ", nextSpan-1, name)
		}
		fmt.Fprintln(l.out, strings.TrimRight(heading, " "))
	}
	rail := slices.Index(l.nodes, line.Node)
	label, remark := summarise(string(line.Message))
	shaft := []rune(fmt.Sprintf("-- %.*s %s", firstSpan-10, label, strings.Repeat("-", firstSpan+rail*nextSpan)))[:firstSpan+rail*nextSpan-2]
	arrow := string(shaft) + ">"
	if line.Sent {
		arrow = "<" + string(shaft)
	}
	rest := strings.Repeat(strings.Repeat(" ", nextSpan-1)+"|", len(l.nodes)-1-rail)
	fmt.Fprintf(l.out, "%s |%s|%s  %s\n", at, arrow, rest, strings.TrimSpace(line.Transport+" "+line.Remote+"  "+remark))
	if l.full {
		for text := range strings.Lines(string(line.Message)) {
			fmt.Fprintln(l.out, "   ", printable(strings.ReplaceAll(strings.TrimRight(text, "\r\n"), "\t", " ")))
		}
	}
}

var (
	cseqMethod = regexp.MustCompile(`(?im)^CSeq\s*:\s*\d+\s+(\w+)`)
	remarkable = regexp.MustCompile(`(?im)^(?:Warning\s*:[^"\n]*"([^"\n]*)|Resource-Priority\s*:\s*(\S+))`)
)

// summarise gives a request's method, or a response's status and method; and any warnings and priority.
func summarise(message string) (label, remark string) {
	first, _, _ := strings.Cut(message, "\n")
	label, status, _ := strings.Cut(strings.TrimSpace(first), " ")
	if strings.HasPrefix(label, "SIP/") {
		if label = status; cseqMethod.MatchString(message) {
			label += " (" + cseqMethod.FindStringSubmatch(message)[1] + ")"
		}
	}
	for _, found := range remarkable.FindAllStringSubmatch(message, -1) {
		remark += found[1] + found[2] + "  "
	}
	return printable(label), printable(remark)
}
