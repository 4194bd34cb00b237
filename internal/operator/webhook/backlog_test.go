package webhook

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestOnlyAReceiverThatFailsOrIsFarBehindIsWarnedOf(t *testing.T) {
	var b Backlogs
	b.set("busy", time.Now(), nil)
	b.set("down", time.Now(), errors.New("it answered 503"))
	b.set("slow", time.Now().Add(-time.Hour), nil)
	b.set("well", time.Now().Add(-time.Hour), nil)
	b.clear("well")
	warnings := b.Warnings()
	require.Len(t, warnings, 2)
	require.Regexp(t, `^the webhook down is \w+ behind: it answered 503$`, warnings[0].Cause)
	require.Regexp(t, `^the webhook slow is 1h\w+ behind: its receiver has yet to catch up$`, warnings[1].Cause)
}
