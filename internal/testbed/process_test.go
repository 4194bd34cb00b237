package testbed

import (
	"bufio"
	"context"
	"io"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const parentRole = "TESTBED_PARENT"

// TestMain can also play a program that launches a child, freezes it, and waits to be killed.
func TestMain(m *testing.M) {
	if os.Getenv(parentRole) == "" {
		m.Run()
		return
	}
	cmd := exec.Command("sleep", "60")
	cmd.Stdout = os.Stdout
	if child, err := Launch(cmd); err == nil {
		child.Stop()
		os.Stdout.WriteString("launched\n")
		_ = child.Wait(context.Background())
	}
}

func TestChildDiesWithItsParent(t *testing.T) {
	output, input, err := os.Pipe()
	require.NoError(t, err)
	require.NoError(t, output.SetReadDeadline(time.Now().Add(30*time.Second)))
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stdout = append(os.Environ(), parentRole+"=1"), input
	parent, err := Launch(cmd)
	require.NoError(t, err)
	input.Close()
	_, err = bufio.NewReader(output).ReadString('\n')
	require.NoError(t, err)

	parent.Kill()
	_, err = io.ReadAll(output) // The child holds the pipe open for as long as it lives.
	require.NoError(t, err)
}

func TestProcessTellsACrashFromAKill(t *testing.T) {
	failing, err := Launch(exec.Command("false"))
	require.NoError(t, err)
	assert.Error(t, failing.Wait(t.Context()))
	assert.True(t, failing.Crashed())

	killed, err := Launch(exec.Command("sleep", "60"))
	require.NoError(t, err)
	killed.Kill()
	assert.False(t, killed.Crashed())
}

func TestUsageCountsCPUAndMemory(t *testing.T) {
	usage, err := usageOf(os.Getpid())
	require.NoError(t, err)
	assert.Positive(t, usage.CPU)
	assert.Greater(t, usage.RSS, int64(1<<20))
}
