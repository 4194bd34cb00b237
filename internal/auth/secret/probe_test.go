package secret

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestASealedProbeOpensOnlyAsWhatItIs(t *testing.T) {
	key := []byte("key")
	question := SealQuestion(key, "1", []byte("text"))
	text, opens := OpenQuestion(key, "1", question)
	require.True(t, opens)
	require.Equal(t, "text", string(text))

	_, opens = OpenQuestion([]byte("another key"), "1", question)
	require.False(t, opens)
	_, opens = OpenAnswer(key, "1", question)
	require.False(t, opens, "a host that echoes the question has not answered it")
	_, opens = OpenAnswer(key, "2", SealAnswer(key, "1", nil))
	require.False(t, opens, "nor has one that repeats an earlier answer")
	_, opens = OpenAnswer(key, "1", nil)
	require.False(t, opens)
}
