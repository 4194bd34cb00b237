package directory

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/provision"
)

// unreplicated applies each update at once.
type unreplicated struct{ *Directory }

func (u *unreplicated) UpdateDirectory(_ context.Context, _, changes []cluster.Change) error {
	_, err := u.Apply(changes, false)
	return err
}

// BenchmarkImport is all that the node which is asked does for 100,000 users in 200 groups, but for replicating them.
func BenchmarkImport(b *testing.B) {
	file, sheet := []byte("domain: x.org\nroles: {crew: }\ngroups:\n"), []byte("id,name,password,role,groups\n")
	for i := range 200 {
		file = fmt.Appendf(file, "  - id: sip:g%d@x.org\n", i)
	}
	for i := range 100_000 {
		sheet = fmt.Appendf(sheet, "sip:user%d@x.org,User %d,secret-%d,crew,sip:g%d@x.org\n", i, i, i, i%200)
	}
	p, _, err := provision.Parse("", file)
	require.NoError(b, err)
	quiet := func(string) {}
	for b.Loop() {
		store := &unreplicated{}
		store.Directory = New(store)
		_, err := store.Provision(b.Context(), p)
		require.NoError(b, err)
		changes, _, err := store.Amend(b.Context(), Amendment{Edit: provision.ImportUsers("", sheet, quiet), Progress: quiet})
		require.NoError(b, err)
		require.Len(b, changes, 100_200)
	}
}
