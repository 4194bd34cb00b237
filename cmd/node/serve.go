package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"holdfast/cluster"
	"holdfast/internal/auth/secret"
	"holdfast/internal/model"
	"holdfast/internal/node"
	"holdfast/internal/operator/provision"
	"holdfast/internal/platform/memory"
)

const leaveTimeout = 10 * time.Second

func serveCommand() *cobra.Command {
	var flags serveFlags
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a node",
		Long: "Run a node. With no flags it is one node on 127.0.0.1, with a sample system.\n\n" +
			"Every flag is also a variable (--sip-port is HOLDFAST_SIP_PORT) and a key of the --config file.\n" +
			"SIGTERM hands the node's calls over to the others, and then exits.",
		Example: "  holdfast serve --name n1 --address 127.0.0.11 --peers n1=127.0.0.11,n2=127.0.0.12,n3=127.0.0.13 \\\n" +
			"      --data n1-data --provision system.yaml --secret-file secret",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return serve(cmd.Context(), &flags) },
	}
	flags.define(cmd.Flags())
	return cmd
}

// serve reads all that it was given before it touches the disk, so that a fault changes nothing.
func serve(ctx context.Context, flags *serveFlags) error {
	cfg, err := flags.config()
	if err != nil {
		return err
	}
	defer runtime.KeepAlive(newBallast())
	setTimerSlack()
	memory.Adopt()
	if flags.profileAddress == "" {
		runtime.MemProfileRate = 0 // Nothing could read the samples, and taking them costs about 1% of a call.
	} else {
		profiles, err := serveProfiles(flags.profileAddress)
		if err != nil {
			return err
		}
		defer profiles.Close()
	}
	load, err := readProvisioning(flags, cfg)
	if err != nil {
		return err
	}
	if err := readSecrets(flags, &cfg); err != nil {
		return err
	}

	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	defer stop()
	if len(flags.join) > 0 {
		if err := node.Join(ctx, cfg, flags.join); errors.Is(err, context.Canceled) {
			return nil
		} else if err != nil {
			return err
		}
	}
	n, err := node.Start(cfg)
	if err != nil {
		return err
	}
	defer n.Close()
	ctx, retire := context.WithCancel(ctx)
	defer retire()
	go func() {
		awaitNodeStop(ctx, n, cfg)
		retire()
	}()
	cfg.Logger.Info("listening", "name", cfg.Name, "sip", cfg.SIP, "http", cfg.HTTP, "link", cfg.Link)
	if err := becomeReady(ctx, n, cfg, load); err != nil && !errors.Is(err, context.Canceled) {
		return err
	}
	<-ctx.Done()
	stop() // A second signal ends the process at once.

	cfg.Logger.Info("handing calls over")
	leaving, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	if err := n.Leave(leaving); err != nil {
		cfg.Logger.Warn("leaving without a full handover", "error", err)
	}
	if errors.Is(n.Err(), cluster.ErrRemoved) {
		return nil
	}
	return n.Err()
}

// awaitNodeStop returns when the node should stop of its own accord. A node whose disk
// has failed keeps running while no other node can take its calls, because to stop would drop them.
func awaitNodeStop(ctx context.Context, n *node.Node, cfg node.Config) {
	select {
	case <-ctx.Done():
		return
	case <-n.Done():
	}
	cfg.Logger.Error("stepping aside", "cause", n.Err())
	for ctx.Err() == nil && !errors.Is(n.Err(), cluster.ErrRemoved) && n.Needed() {
		time.Sleep(100 * time.Millisecond)
	}
}

func readSecrets(flags *serveFlags, cfg *node.Config) (err error) {
	if flags.previousSecretFile != "" {
		cfg.PreviousSecret, err = secret.Load(flags.previousSecretFile)
		if err != nil {
			return err
		}
	}
	load := secret.Load
	if flags.secretFile == "" {
		load = secret.LoadOrCreate
	}
	cfg.Secret, err = load(flags.secretPath())
	return err
}

type loader func() (*model.Provisioning, error)

// readProvisioning returns what would fill an empty cluster, or nil if that is left to the peers.
func readProvisioning(flags *serveFlags, cfg node.Config) (loader, error) {
	load := func() (*model.Provisioning, error) {
		p, warnings, err := provision.Load(flags.provision)
		for _, warning := range warnings {
			cfg.Logger.Warn(warning)
		}
		return p, err
	}
	switch {
	case flags.provision != "" && cfg.HasRun(): // The file is probably not needed, and calls would wait while it was parsed.
		return load, nil
	case flags.provision != "": // A faulty file must stop the node before it founds a cluster.
		p, err := load()
		return func() (*model.Provisioning, error) { return p, nil }, err
	case len(cfg.Peers) <= 1 && len(flags.join) == 0:
		return func() (*model.Provisioning, error) { return writeSample(cfg, flags.secretPath()) }, nil
	}
	return nil, nil
}

func becomeReady(ctx context.Context, n *node.Node, cfg node.Config, load loader) error {
	if load != nil {
		filled, err := n.Provision(ctx, load)
		if err != nil {
			return err
		}
		if filled {
			cfg.Logger.Info("provisioned the cluster")
		} else {
			cfg.Logger.Info("the cluster is provisioned already, so its directory stands and no file is applied")
		}
	}
	if err := n.AwaitReady(ctx); err != nil {
		return err
	}
	cfg.Logger.Info("ready")
	printWelcome(cfg)
	return nil
}
