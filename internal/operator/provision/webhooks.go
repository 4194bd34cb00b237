package provision

import (
	"net/url"
	"slices"
	"strings"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

const (
	maxWebhooks = 16
	// In bytes.
	maxWebhookURL    = 2048
	minWebhookSecret = 16
	maxWebhookSecret = 256
)

func (s *system) readWebhooks(f field) {
	s.System.Webhooks = slices.Clone(s.unchanged.System.GetWebhooks())
	for _, entry := range f.entries("a webhook") {
		m, ok := entry.mapping("name", "url", "secret", "kinds", "agency", "ca", "ca_file")
		if !ok {
			continue
		}
		if len(s.System.Webhooks) == maxWebhooks {
			f.fault("a system has at most %d", maxWebhooks)
			break
		}
		w := &model.Webhook{
			Name:   readName(m.require("name"), "webhook", func(name string) bool { return s.System.Webhook(name) != nil }),
			Url:    readWebhookURL(m.require("url")),
			Secret: readWebhookSecret(m.require("secret")),
			Kinds:  readKinds(m.get("kinds")),
			Ca:     s.readAuthority(m),
		}
		w.Agency = readAgency(m.get("agency"), s.unchanged.before.System.Webhook(w.Name).GetAgency)
		s.System.Webhooks = append(s.System.Webhooks, w)
	}
	slices.SortFunc(s.System.Webhooks, func(a, b *model.Webhook) int { return strings.Compare(a.Name, b.Name) })
}

func readWebhookURL(f field) string {
	address, ok := f.text()
	u, err := url.Parse(address)
	switch {
	case !ok:
	case len(address) > maxWebhookURL:
		f.fault("it is longer than %d bytes", maxWebhookURL)
	case err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http":
		f.fault("write a URL that begins with https:// or http://")
	case u.User != nil:
		f.fault("it must not hold a user name or password, since a read-only token can see it: check the signature instead")
	case !safeURL(address):
		f.warnings.add(f.line, "url: over http, anyone on the way can read the events, with their names and positions")
	}
	return address
}

// readWebhookSecret never repeats the secret.
func readWebhookSecret(f field) string {
	secret, ok := f.text()
	switch key := (&model.Webhook{Secret: secret}).SigningKey(); {
	case !ok:
	case key == nil:
		f.fault("what follows whsec_ must be base64")
	case len(key) < minWebhookSecret || len(key) > maxWebhookSecret:
		f.fault("it must have from %d to %d bytes: 'openssl rand -hex 32' makes a good one", minWebhookSecret, maxWebhookSecret)
	}
	return secret
}

func readKinds(f field) (kinds []string) {
	for _, item := range f.list() {
		name, ok := item.text()
		if _, err := audit.ParseKind(name); ok && err != nil {
			item.fault("%v", err)
		}
		kinds = append(kinds, name)
	}
	if f.kind == listKind && len(kinds) == 0 {
		f.fault("no event would be sent; leave the key out to send them all")
	}
	slices.Sort(kinds)
	return slices.Compact(kinds)
}

// keepSecret gives an entry that says nothing of a secret the one that its webhook has.
func keepSecret(entry *node, w *model.Webhook) *node {
	if w == nil {
		return entry
	}
	return overlay(treeOf(Entry{{"secret", w.Secret}}, entry.line), entry)
}

// DescribeWebhook leaves out the secret.
func DescribeWebhook(w *model.Webhook) Entry {
	if w == nil {
		return nil
	}
	return Entry{{"name", w.Name}, {"url", w.Url}, {"kinds", w.Kinds}, {"agency", w.Agency}, {"ca", string(w.Ca)}}.trimmed()
}

func describeWithSecret(w *model.Webhook) Entry {
	return append(DescribeWebhook(w), Item{"secret", w.Secret})
}
