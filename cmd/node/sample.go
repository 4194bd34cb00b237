package main

import (
	"bytes"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"holdfast/internal/auth/secret"
	"holdfast/internal/model"
	"holdfast/internal/node"
	"holdfast/internal/operator/provision"
)

// The sample system of a node that was given no provisioning file. The directory
// keeps only digests, so the passwords stay in two files of the data directory.
const (
	sampleName  = "sample.yaml"
	welcomeName = "sample.txt"
)

// writeSample uses the node's address as the domain, so that a softphone needs no DNS or proxy setting.
func writeSample(cfg node.Config, secretPath string) (*model.Provisioning, error) {
	domain, _ := strings.CutSuffix(cfg.SIP.String(), fmt.Sprint(":", cfg.SIP.Port()))
	yaml, logins, group := provision.Sample(domain)
	p, _, err := provision.Parse(sampleName, yaml)
	if err != nil {
		return nil, err
	}
	var welcome bytes.Buffer
	fmt.Fprintf(&welcome, "\nThis is a sample system. Register softphones at %s (UDP or TCP):\n\n", cfg.SIP)
	for _, login := range logins {
		fmt.Fprintf(&welcome, "    %-28s user %-10s password %s\n", login.ID, login.Username, login.Password)
	}
	fmt.Fprintf(&welcome, "\nCall %s with the PCMU codec. Press * to talk, and # when you have finished.\n", group)
	token := "holdfast token --secret-file " + secretPath
	fmt.Fprintf(&welcome, "The console is at %s, and its token is what this prints: %s\n", cfg.URL(), token)
	fmt.Fprintf(&welcome, "Or: curl -H \"Authorization: Bearer $(%s)\" %s/v1/sessions\n\n", token, cfg.URL())
	if err := os.WriteFile(filepath.Join(cfg.Dir, sampleName), yaml, 0o600); err != nil {
		return nil, err
	}
	return p, os.WriteFile(filepath.Join(cfg.Dir, welcomeName), welcome.Bytes(), 0o600)
}

// printWelcome says how to join the sample system, if this node has one.
func printWelcome(cfg node.Config) {
	welcome, err := os.ReadFile(filepath.Join(cfg.Dir, welcomeName))
	if err != nil {
		return
	}
	fmt.Print(string(welcome) + consoleLinks(cfg, string(welcome)))
}

// sampleLogin finds the logins in the welcome, which an earlier release may have written.
var sampleLogin = regexp.MustCompile(`user (\S+) +password (\S+)`)

// consoleLinks are made at each start, since the node's URL may have changed. They sign in the first two users.
func consoleLinks(cfg node.Config, welcome string) string {
	links := "To talk, open these in two tabs of a browser, and hold the space bar in either:\n\n"
	for i, login := range sampleLogin.FindAllStringSubmatch(welcome, 2) {
		links += fmt.Sprintf("    %s/#user=%s&password=%s", cfg.URL(), login[1], login[2])
		// The output may go to a log, so it has the root token only while that is of no use beyond this machine.
		if i == 0 && cfg.HTTP.Addr().IsLoopback() && cfg.HTTPURL == "" {
			links += "&token=" + url.QueryEscape(secret.Token(cfg.Secret))
		}
		links += "\n"
	}
	return links + "\n"
}
