package provision

import (
	"crypto/rand"
	"fmt"
	"strings"
)

// samplePasswordLength gives 70 bits, and can still be typed into a softphone.
const samplePasswordLength = 14

// Login is what a client needs to register as a user of the sample.
type Login struct{ ID, Username, Password string }

const sampleRoles = `# A sample system. Its passwords were generated for it: keep this file private.
# Check your changes with: holdfast check FILE
domain: %q

roles:
  dispatcher:
    allow: [all]
    floor_priority: 200 # From 200 up, a request takes the floor from a lower talker.
  responder:
    allow:
      - private-call
      - receive-private-call
      - automatic-commencement
      - manual-commencement
      - emergency-private-call
      - emergency-group-call
      - imminent-peril-call
      - emergency-alert
      - cancel-emergency-alert

# A user logs in with the part of its ID before the @.
users:
`

const sampleGroup = `
groups:
  - id: %s
    type: chat
    codec: PCMU # Every softphone has it. Radios use AMR-WB, the default.
    record: true # So that the console can replay what was said.
    members: &everyone
%s    auto_affiliate: *everyone
`

// Sample returns the file of a small system with new passwords: a dispatcher,
// whose login comes first, four responders, and one chat group of them all.
func Sample(domain string) (yaml []byte, logins []Login, group string) {
	domain = strings.ToLower(domain)
	yaml = fmt.Appendf(nil, sampleRoles, domain)
	var members []byte
	for i, name := range []string{"dispatcher", "alice", "bob", "carol", "dave"} {
		role := "responder"
		if i == 0 {
			role = "dispatcher"
		}
		login := Login{"sip:" + name + "@" + domain, name, strings.ToLower(rand.Text()[:samplePasswordLength])}
		logins = append(logins, login)
		yaml = fmt.Appendf(yaml, "  - id: %s\n    password: %q\n    role: %s\n", login.ID, login.Password, role)
		members = fmt.Appendf(members, "      - %s\n", login.ID)
	}
	group = "sip:fire-1@" + domain
	return fmt.Appendf(yaml, sampleGroup, group, members), logins, group
}
