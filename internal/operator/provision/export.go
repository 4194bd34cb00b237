package provision

import (
	"bufio"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"holdfast/internal/model"
)

// Export writes a file that reads back as p, with digests for passwords.
func Export(to io.Writer, p *model.Provisioning) error {
	var roles Entry
	for _, r := range p.Roles {
		roles = append(roles, Item{r.Name, describeRole(r)})
	}
	w := bufio.NewWriter(to) // It remembers an error until Flush.
	fmt.Fprintln(w, "# A password digest is enough to register with: keep this private.")
	writeEntry(w, append(describeSystem(p.System), Entry{
		{"roles", roles}, {Partners.Key, mapped(p.System.Partners, DescribePartner)},
		{Gateways.Key, mapped(p.System.Gateways, DescribeGateway)},
		{Users.Key, mapped(p.Users, describeWithDigest)}, {Groups.Key, mapped(p.Groups, DescribeGroup)},
		{Aliases.Key, mapped(p.Aliases, DescribeAlias)},
	}.trimmed()...), "", "")
	return w.Flush()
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

var plainScalar = regexp.MustCompile(`^[[:alnum:]][\w.:@+/-]*[[:alnum:]]$`)

// scalar writes text that needs no quotes here. Only certificates have line ends.
func scalar(text string) string {
	switch {
	case plainScalar.MatchString(text) && !strings.EqualFold(text, "null"):
		return text
	case strings.Contains(text, "\n"):
		return strconv.Quote(text)
	}
	return "'" + strings.ReplaceAll(text, "'", "''") + "'"
}
