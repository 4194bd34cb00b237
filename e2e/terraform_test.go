package e2e

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/auth/secret"
	"holdfast/internal/testbed"
)

// No test here reaches a cloud or another host: the AWS provider is a mock, and testdata/host stands in for ssh, systemd and the AWS CLI.

// terraform is OpenTofu in a copy of deploy/terraform.
type terraform struct {
	shell
	program string
}

func openTofu(t *testing.T, module string) terraform {
	program, dir := tool(t, "tofu"), t.TempDir()
	shell{t: t, dir: inCheckout("deploy/terraform")}.run("sh", "-c",
		`tar -c --exclude=.terraform\* --exclude=\*.tfstate\* --exclude=run . | tar -x -C "$0"`, dir)
	return terraform{program: program, shell: shell{t: t, dir: filepath.Join(dir, module), env: []string{
		"TF_CLI_CONFIG_FILE=" + os.DevNull, "AWS_EC2_METADATA_DISABLED=true",
	}}}
}

// check takes providers from a directory, never from a registry.
func (tf terraform) check(plugins string) {
	tf.t.Helper()
	tf.run(tf.program, "init", "-no-color", "-input=false", "-plugin-dir", plugins)
	assert.NotContains(tf.t, tf.run(tf.program, "validate", "-no-color"), "Warning")
}

func (tf terraform) tryApply(variables map[string]any) (string, error) {
	text, err := json.Marshal(variables)
	require.NoError(tf.t, err)
	require.NoError(tf.t, os.WriteFile(filepath.Join(tf.dir, "test.auto.tfvars.json"), text, 0o600))
	return tf.try(tf.program, "apply", "-no-color", "-auto-approve")
}

func (tf terraform) apply(variables map[string]any) string {
	tf.t.Helper()
	out, err := tf.tryApply(variables)
	require.NoError(tf.t, err, out)
	return out
}

func (tf terraform) destroy() { tf.run(tf.program, "destroy", "-no-color", "-auto-approve") }

func TestTerraformModulesAreFormattedValidAndPassTheirTests(t *testing.T) {
	all := openTofu(t, ".")
	all.run(all.program, "fmt", "-check", "-diff", "-recursive")
	plugins := inCheckout(".tools/opentofu/plugins")
	if _, err := os.Stat(plugins); err != nil {
		t.Skip("the AWS provider is not installed: see scripts/install-deploy-tools")
	}
	for _, module := range []string{"config", "hosts", "aws"} {
		tf := openTofu(t, "modules/"+module)
		tf.check(plugins)
		assert.Regexp(t, `Success! [1-9]\d* passed, 0 failed`, tf.run(tf.program, "test", "-no-color"))
	}
}

func (tc *testCluster) awaitMembers(n int) {
	tc.t.Helper()
	tc.eventually(func() error {
		status, err := tc.Nodes[0].Cluster(tc.ctx)
		alive := 0
		for _, peer := range status.Nodes {
			if peer.Alive {
				alive++
			}
		}
		if err == nil && alive != n {
			return fmt.Errorf("the nodes are %+v", status.Nodes)
		}
		return err
	})
}

func (tc *testCluster) requireGone() {
	tc.t.Helper()
	for _, n := range tc.Nodes {
		_, err := n.Get(tc.ctx, "/healthz", "")
		require.ErrorContains(tc.t, err, "connection refused", n.Name)
	}
}

func TestTheLocalExampleCarriesACallGrowsAndIsDestroyed(t *testing.T) {
	tf := openTofu(t, "examples/local")
	tc, dir := reserve(t, 5)
	tf.check(t.TempDir())
	variables := map[string]any{
		"program": program, "provisioning_file": filepath.Join(dir, "system.yaml"),
		"network": netip.PrefixFrom(tc.Nodes[0].SIP.Addr(), 24).Masked(),
	}
	t.Cleanup(tf.destroy)
	tf.apply(variables)
	key, err := secret.Load(tf.run(tf.program, "output", "-raw", "secret_file"))
	tc.must(err)
	tc.Token = secret.Token(key)
	tc.awaitMembers(3)
	legs := tc.joinAtEachNode()
	talkInTurn(legs...)

	variables["node_count"] = 5
	assert.Contains(t, tf.apply(variables), "2 added, 0 changed, 0 destroyed")
	tc.awaitMembers(5)
	speech := legs[0].takeFloor()
	speech.reaches(legs[1], legs[2], tc.register(dan, tc.Nodes[4]).join(fire))
	speech.stopAndRelease()

	tf.destroy()
	tc.requireGone()
	assert.NoDirExists(t, filepath.Join(tf.dir, "run"))
}

func TestTheHostsModuleRollsAChangeOutUnderACallAndStopsAtAFault(t *testing.T) {
	tf, archive := openTofu(t, "modules/hosts"), packaged(t, ".tar.gz")
	tc, dir := reserve(t, 4)
	tf.env = append(tf.env, "HOSTS_DIR="+dir)
	tf.check(t.TempDir())
	hosts, founders := map[string]any{}, map[string]any{}
	add := func(n *testbed.Node) { hosts[n.Name] = map[string]any{"address": n.SIP.Addr(), "ssh": n.Name} }
	for _, n := range tc.Nodes[:3] {
		add(n)
		founders[n.Name] = n.SIP.Addr()
	}
	variables := map[string]any{
		"hosts": hosts, "founders": founders, "package": archive, "ssh_command": inCheckout("e2e/testdata/host/ssh"), "become": "",
		"secret_file": filepath.Join(dir, "secret"), "provisioning_file": filepath.Join(dir, "system.yaml"),
	}
	started := func() string {
		defer os.Remove(filepath.Join(dir, "starts"))
		return strings.Join(strings.Fields(readText(t, dir, "starts")), " ")
	}
	t.Cleanup(tf.destroy)
	out := tf.apply(variables)
	assert.NotContains(t, out+readText(t, tf.dir, "terraform.tfstate"), readText(t, dir, "secret"))
	assert.Equal(t, "n1 n2 n3", started())
	legs := tc.joinAtEachNode()
	speech := legs[0].takeFloor()

	add(tc.Nodes[3])
	tf.apply(variables)
	assert.Equal(t, "n4", started())
	tc.awaitMembers(4)

	variables["settings"], variables["ready_timeout"] = map[string]string{"log-format": "jason"}, 4
	out, err := tf.tryApply(variables)
	require.Error(t, err)
	assert.Contains(t, out, `"jason" is not text or json`)
	assert.Equal(t, "n1", started(), "the others are left alone")
	speech.reaches(legs[1:]...)

	variables["settings"], variables["ready_timeout"] = map[string]string{"log-format": "json"}, 60
	tf.apply(variables)
	assert.ElementsMatch(t, []string{"n1", "n2", "n3", "n4"}, strings.Fields(started()))
	speech.reaches(legs[1:]...)
	speech.stopAndRelease()

	tf.destroy()
	tc.requireGone()
}

// render fills one of the AWS module's templates.
func (tf terraform) render(template string, values map[string]any) string {
	encoded, err := json.Marshal(values)
	require.NoError(tf.t, err)
	tf.input = fmt.Sprintf("base64encode(templatefile(%q, %s))", "modules/aws/"+template, encoded)
	script, err := base64.StdEncoding.DecodeString(strings.Trim(tf.run(tf.program, "console"), "\"\n"))
	require.NoError(tf.t, err)
	return string(script)
}

func TestTheAWSModulesScriptsBootANodeAndMoveRoutes(t *testing.T) {
	tf, archive := openTofu(t, "."), packaged(t, ".tar.gz")
	tc, cloud := reserve(t, 1)
	n, standIns := tc.Nodes[0], inCheckout("e2e/testdata/host")
	instance := shell{t: t, env: []string{"CLOUD_DIR=" + cloud, "DESTDIR=" + filepath.Join(cloud, "root"),
		"PATH=" + standIns + ":/usr/bin:/bin"}}
	tc.must(os.Symlink(archive, filepath.Join(cloud, "release")))
	encode := func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
	hook := func(tables ...string) string {
		return tf.render("floating-hook.tftpl", map[string]any{"region": "here", "interface": "eni-1", "tables": tables})
	}
	boot := func(sum [sha256.Size]byte) string {
		return tf.render("boot.sh.tftpl", map[string]any{
			"region": "here", "package": map[string]string{"bucket": "b", "key": "release", "sha256": fmt.Sprintf("%x", sum)},
			"secrets":   map[string]string{"secret": "arn:secret", "system.yaml": "arn:system.yaml"},
			"installer": encode(readText(t, tf.dir, "modules/config/node.sh")),
			"files": map[string]string{"holdfast.yaml": encode("address: " + n.SIP.Addr().String()),
				"floating-hook": encode(hook("rtb-1", "rtb-2"))},
		})
	}
	_, err := instance.try("sh", "-c", boot(sha256.Sum256(nil)))
	require.Error(t, err)
	assert.NoDirExists(t, filepath.Join(cloud, "root"), "another package than the one named is not installed")

	t.Cleanup(func() { instance.run(filepath.Join(standIns, "systemctl"), "disable", "--now", "holdfast") })
	instance.run("sh", "-c", boot(sha256.Sum256([]byte(readText(t, archive)))))
	tc.eventually(func() error { return n.Ready(tc.ctx) })
	talkInTurn(tc.joinAtEachNode()...)

	installed := filepath.Join(cloud, "root/etc/holdfast/floating-hook")
	instance.run(installed, "acquire", "192.0.2.1")
	instance.run(installed, "release", "192.0.2.1")
	assert.ElementsMatch(t, []string{"rtb-1 192.0.2.1/32 eni-1", "rtb-2 192.0.2.1/32 eni-1"},
		strings.Split(strings.TrimSpace(readText(t, cloud, "routes")), "\n"))
	_, err = instance.try("sh", "-c", hook("rtb-denied", "rtb-2"), "hook", "acquire", "192.0.2.1")
	assert.Error(t, err, "so the node tries again")
}

func TestTheAWSHookEndsAtTheNewHolderWhateverTheOldOneDoesLate(t *testing.T) {
	tf, cloud := openTofu(t, "."), t.TempDir()
	instance := shell{t: t, env: []string{"CLOUD_DIR=" + cloud, "PATH=" + inCheckout("e2e/testdata/host") + ":/usr/bin:/bin"}}
	routeAfter := func(holder, verb string) string {
		hook := tf.render("floating-hook.tftpl", map[string]any{"region": "here", "interface": holder, "tables": []string{"rtb-1"}})
		instance.run("sh", "-c", hook, "hook", verb, "192.0.2.1")
		words := strings.Fields(readText(t, cloud, "routes"))
		return words[len(words)-1]
	}
	assert.Equal(t, "eni-new", routeAfter("eni-new", "acquire"))
	assert.Equal(t, "eni-new", routeAfter("eni-old", "release"))
	assert.Equal(t, "eni-old", routeAfter("eni-old", "acquire"))
	assert.Equal(t, "eni-new", routeAfter("eni-new", "acquire"), "the node's repeat must not be skipped as done already")
}

func TestTheInstallerGrantsCapabilitiesOnlyForWhatNeedsThem(t *testing.T) {
	archive, bundle := packaged(t, ".tar.gz"), t.TempDir()
	_, dir := reserve(t, 1)
	root, standIns := filepath.Join(dir, "root"), t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(standIns, "systemctl"), []byte("#!/bin/sh\n"), 0o700)) // So no node is started.
	host := shell{t: t, dir: bundle, env: []string{
		"DESTDIR=" + root, "PATH=" + standIns + ":" + inCheckout("e2e/testdata/host") + ":/usr/bin:/bin",
	}}
	host.run("cp", archive, "holdfast.tar.gz")
	host.run("install", "-D", "-t", "etc", filepath.Join(dir, "secret"), filepath.Join(dir, "system.yaml"))
	for _, key := range []string{"floating-sip-address", "address", "floating-addresses"} {
		require.NoError(t, os.WriteFile(filepath.Join(bundle, "etc/holdfast.yaml"), fmt.Appendf(nil, "%q: 192.0.2.1\n", key), 0o600))
		host.run("sh", inCheckout("deploy/terraform/modules/config/node.sh"), "install", bundle)
		granted, _ := os.ReadFile(filepath.Join(root, "etc/systemd/system/holdfast.service.d/floating-addresses.conf"))
		assert.Equal(t, key != "address", strings.Contains(string(granted), "AmbientCapabilities=CAP_NET_ADMIN CAP_NET_RAW"), key)
	}
	for _, mode := range []string{"auto", "off", "on"} {
		require.NoError(t, os.WriteFile(filepath.Join(bundle, "etc/holdfast.yaml"), fmt.Appendf(nil, `"kernel-relay": %q`, mode), 0o600))
		host.run("sh", inCheckout("deploy/terraform/modules/config/node.sh"), "install", bundle)
		granted, _ := os.ReadFile(filepath.Join(root, "etc/systemd/system/holdfast.service.d/kernel-relay.conf"))
		assert.Equal(t, mode != "off", strings.Contains(string(granted), "AmbientCapabilities=CAP_BPF CAP_NET_ADMIN"), mode)
	}
}
