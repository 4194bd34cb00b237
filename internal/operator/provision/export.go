package provision

import (
	"bufio"
	"fmt"
	"io"
	"iter"
	"slices"
	"strconv"
	"strings"

	"holdfast/internal/model"
	"holdfast/internal/platform/pace"
)

// Export writes a file that reads back as p, with digests for passwords.
func Export(to io.Writer, p *Running) error {
	w := bufio.NewWriterSize(to, 64<<10) // It remembers an error until Flush.
	fmt.Fprintln(w, "# A password digest is enough to register with: keep this private.")
	writeEntry(w, describeHead(p), "", "")
	writeList(w, Users.Key, p.Users.After(""), describeWithDigest)
	writeList(w, Groups.Key, slices.Values(p.Groups), DescribeGroup)
	writeList(w, Aliases.Key, slices.Values(p.Aliases), DescribeAlias)
	return w.Flush()
}

// describeHead returns all but the users, groups and aliases. An agency has only those.
func describeHead(p *Running) Entry {
	if p.Agency != "" {
		return Entry{{"domain", p.System.Domain}}
	}
	var roles Entry
	for _, r := range p.Roles {
		roles = append(roles, Item{r.Name, describeRole(r)})
	}
	return append(describeSystem(p.System), Entry{
		{"roles", roles}, {Partners.Key, mapped(p.System.Partners, DescribePartner)},
		{Gateways.Key, mapped(p.System.Gateways, DescribeGateway)}, {Webhooks.Key, mapped(p.System.Webhooks, describeWithSecret)},
		{Recorders.Key, mapped(p.System.Recorders, DescribeRecorder)},
	}.trimmed()...)
}

// writeList has only one entry in memory at a time. It writes nothing for an empty list.
func writeList[T any](w io.Writer, key string, records iter.Seq[T], describe func(T) Entry) {
	header := key + ":\n"
	var pacer pace.Pacer
	for r := range records {
		pacer.Step()
		if _, err := io.WriteString(w, header); err != nil {
			return
		}
		header = ""
		writeEntry(w, describe(r), "  - ", "    ")
	}
}

// writeEntry begins its first line with first, and the others with indent.
func writeEntry(w io.Writer, e Entry, first, indent string) {
	for _, item := range e {
		if item.Key == "disabled" && item.Value == false {
			continue
		}
		fmt.Fprintf(w, "%s%s:", first, scalar(item.Key))
		first = indent
		switch v := item.Value.(type) {
		case Entry:
			fmt.Fprintln(w)
			writeEntry(w, v, indent+"  ", indent+"  ")
		case []Entry:
			fmt.Fprintln(w)
			for _, entry := range v {
				writeEntry(w, entry, indent+"  - ", indent+"    ")
			}
		case []string:
			fmt.Fprintln(w, either(len(v) == 0, " []", ""))
			for _, text := range v {
				fmt.Fprintf(w, "%s  - %s\n", indent, scalar(text))
			}
		case *model.Shape:
			fmt.Fprintf(w, " %s\n", geoJSON(v))
		case string:
			fmt.Fprintln(w, "", scalar(v))
		default:
			fmt.Fprintln(w, "", v)
		}
	}
}

// scalar writes text that needs no quotes here. Only certificates have line ends.
func scalar(text string) string {
	switch {
	case len(text) > 1 && isPlainWord(text):
		return text
	case strings.Contains(text, "\n"):
		return strconv.Quote(text)
	}
	return "'" + strings.ReplaceAll(text, "'", "''") + "'"
}
