package scenario

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
	"holdfast/internal/testbed"
)

const (
	// So many radios register again and again during an import, each after a rest.
	importRadios = 12
	importRest   = 250 * time.Millisecond
)

// userImport measures registrations while many users are imported.
type userImport struct {
	users int

	registered report.Histogram
	failed     harness.Failures
}

func (u *userImport) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "import",
		Short:       "Registrations while a large sheet of users is imported",
		Long:        "Import a sheet of new users through the last node, while radios at every node keep registering.",
		Example:     "  holdfast-bench import --delay 20ms --loss 1",
		Annotations: onlyLocal,
	}
	CountFlag(cmd.Flags(), &u.users, "users", 50_000, 1, "users in the sheet")
	return cmd
}

func (u *userImport) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	sheet, err := u.writeSheet()
	if err != nil {
		return err
	}
	defer os.Remove(sheet)
	cluster, err := env.Start(ctx, harness.SystemOfUsers(importRadios))
	if err != nil {
		return err
	}
	defer cluster.Close()
	radios := make([]*radio.Radio, importRadios)
	if err := harness.ForUsers(ctx, 0, len(radios), func(ctx context.Context, user int) (err error) {
		radios[user], err = cluster.Register(ctx, user, func(*radio.Config) {})
		return err
	}); err != nil {
		return err
	}

	if err := cluster.Steadily(ctx, r, func() error {
		var registering sync.WaitGroup
		defer registering.Wait()
		importing, done := context.WithCancel(ctx)
		defer done()
		for _, device := range radios {
			registering.Go(func() { u.keepRegistering(ctx, importing, device) })
		}
		began := time.Now()
		err := cluster.Nodes[len(cluster.Nodes)-1].Operate(ctx, "import", "users", sheet)
		r.Value("import", "the import took", time.Since(began).Seconds(), "s")
		return err
	}); err != nil {
		return err
	}
	r.Value("failed", "registrations refused or failed", float64(u.failed.Count()), "").WantAtMost(0)
	r.Spread("register_to_200", "REGISTER to 200", &u.registered)
	if u.failed.First != nil {
		r.Warn("The first failure was of %v.", u.failed.First)
	}
	return nil
}

func (u *userImport) writeSheet() (path string, _ error) {
	sheet := []byte("id,password,role\n")
	for user := importRadios; user < importRadios+u.users; user++ {
		id := harness.UserID(user)
		sheet = fmt.Appendf(sheet, "%s,%s,%s\n", id, testbed.Password(id), testbed.Member)
	}
	file, err := os.CreateTemp("", "holdfast-users-*.csv")
	if err != nil {
		return "", err
	}
	_, err = file.Write(sheet)
	return file.Name(), errors.Join(err, file.Close())
}

func (u *userImport) keepRegistering(ctx, importing context.Context, device *radio.Radio) {
	for importing.Err() == nil {
		began := time.Now()
		err := harness.Step(ctx, device.User(), device.Register)
		u.failed.Add(err)
		if err == nil {
			u.registered.Record(time.Since(began))
		}
		_ = wake.Sleep(importing, importRest) // The loop's condition sees the end.
	}
}
