package body

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func FuzzXCAPDiff(f *testing.F) {
	f.Add(XCAPDiff("https://x/", []*model.DocumentChange{{Path: `a"<&`, Etag: "2", PreviousEtag: "1"}, {Path: "b"}}).Content)
	f.Add([]byte(`<document><request><get-excluding-memberlist/></request></document>`))
	f.Fuzz(func(t *testing.T, data []byte) {
		root, changes, err := ReadXCAPDiff(&model.Body{Others: []*model.Part{{ContentType: xcapDiffType, Content: data}}})
		operationErr := CheckGroupOperation(data)
		if err != nil {
			return
		}
		require.Error(t, operationErr, "no document is both")
		rootAgain, again, err := ReadXCAPDiff(&model.Body{Others: []*model.Part{XCAPDiff(root, changes)}})
		require.NoError(t, err)
		require.Equal(t, []any{root, changes}, []any{rootAgain, again})
	})
}
