package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"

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
	fmt.Fprintf(&welcome, "To see the call, open %s and give it what this prints: %s\n", cfg.URL(), token)
	fmt.Fprintf(&welcome, "Or: curl -H \"Authorization: Bearer $(%s)\" %s/v1/sessions\n\n", token, cfg.URL())
	if err := os.WriteFile(filepath.Join(cfg.Dir, sampleName), yaml, 0o600); err != nil {
		return nil, err
	}
	return p, os.WriteFile(filepath.Join(cfg.Dir, welcomeName), welcome.Bytes(), 0o600)
}

// printWelcome says how to join the sample system, if this node has one.
func printWelcome(cfg node.Config) {
	if welcome, err := os.ReadFile(filepath.Join(cfg.Dir, welcomeName)); err == nil {
		fmt.Print(string(welcome))
	}
}
