package body

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func TestSettingsReadBack(t *testing.T) {
	for _, mode := range []*bool{nil, new(true), new(false)} {
		part := Settings([]*model.Binding{{Contact: `sip:a@b?x="<&`, AutomaticAnswer: mode}})
		automatic, err := AutomaticAnswer(&model.Body{Others: []*model.Part{part}})
		require.NoError(t, err)
		require.Equal(t, mode, automatic)
	}
}
