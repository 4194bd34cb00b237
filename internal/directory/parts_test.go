package directory

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/operator/provision"
)

// systemOf returns a file that fills about three parts: users with one role, in one group.
func systemOf(name string) []byte {
	const users, nameLength = 150, 1000
	file := fmt.Appendf(nil, "domain: x.org\nroles:\n  %s:\nusers:\n", name)
	group := fmt.Appendf(nil, "groups:\n  - id: sip:%s@x.org\n    members:\n", name)
	for i := range users {
		file = fmt.Appendf(file, "  - id: sip:%s%d@x.org\n    role: %[1]s\n    name: %[3]s\n", name, i, strings.Repeat("x", nameLength))
		group = fmt.Appendf(group, "      - sip:%s%d@x.org\n", name, i)
	}
	return append(file, group...)
}

// watched calls a function before each commit, which may refuse it.
type watched struct {
	*unreplicated
	before func() error
}

func (w watched) UpdateDirectory(ctx context.Context, expect, changes []cluster.Change) error {
	if err := w.before(); err != nil {
		return err
	}
	if !bytes.Equal(expect[0].Value, w.read().revision) {
		return cluster.ErrConflict
	}
	return w.unreplicated.UpdateDirectory(ctx, expect, changes)
}

func replaceInParts(t *testing.T, u *unreplicated, file []byte, before func() error) ([]provision.Change, error) {
	u.store = watched{u, before}
	changes, _, err := u.Update(t.Context(), Update{Edit: provision.LargeFile("", file, nil, true), InParts: true, Progress: func(string) {}})
	return changes, err
}

func requireDescribedBy(t *testing.T, u *unreplicated, file []byte) {
	require.Empty(t, u.update(t, provision.File("", file, nil, true)))
}

func TestAfterEachPartEveryUserHasItsRoleAndEveryMemberExists(t *testing.T) {
	u := withEmptyGroups(t)
	u.update(t, provision.File("", systemOf("old"), nil, true))
	parts := 0
	_, err := replaceInParts(t, u, systemOf("new"), func() error {
		parts++
		p := u.Provisioned()
		for _, user := range p.Users {
			require.NotNil(t, u.Role(user.Id))
		}
		for _, g := range p.Groups {
			require.False(t, slices.ContainsFunc(g.Members, func(member string) bool { return u.User(member) == nil }))
		}
		return nil
	})
	require.NoError(t, err)
	require.Greater(t, parts, 3)
	requireDescribedBy(t, u, systemOf("new"))
}

func TestAChangeInPartsThatFailedIsFinishedByApplyingItAgain(t *testing.T) {
	u, file, lost := withEmptyGroups(t), systemOf("new"), errors.New("no quorum")
	all, _, err := u.Update(t.Context(), Update{Edit: provision.File("", file, nil, true), DryRun: true})
	require.NoError(t, err)
	first, err := replaceInParts(t, u, file, func() error {
		if len(u.commits) == 2 {
			return lost
		}
		return nil
	})
	require.ErrorIs(t, err, lost)
	require.Len(t, first, 1+u.Running().Users.Count(), "the role, and the users that were stored")

	rest, err := replaceInParts(t, u, file, func() error { return nil })
	require.NoError(t, err)
	require.Len(t, all, len(first)+len(rest))
	requireDescribedBy(t, u, file)
}

func TestAChangeInPartsIsCheckedAgainAfterAnotherNodesChange(t *testing.T) {
	u, file := withEmptyGroups(t), systemOf("new")
	_, err := replaceInParts(t, u, file, func() error {
		if len(u.commits) != 2 {
			return nil
		}
		return u.UpdateDirectory(t.Context(), nil, []cluster.Change{change(revisionKey, literal("other")), {Key: userKey + "sip:new0@x.org"}})
	})
	require.NoError(t, err)
	requireDescribedBy(t, u, file)
}

func TestAFaultAtTheEndOfAFileStoresNoPart(t *testing.T) {
	u := withEmptyGroups(t)
	_, err := replaceInParts(t, u, append(systemOf("new"), "      - sip:nobody@x.org\n"...), func() error { return nil })
	require.ErrorContains(t, err, "sip:nobody@x.org is not among the users")
	require.Len(t, u.commits, 1, "only the first filling")
}
