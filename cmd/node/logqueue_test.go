package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestALogThatNobodyReadsStopsNobody(t *testing.T) {
	out, in := io.Pipe()
	reports := make(chan int64, 1)
	q := newLogQueue(in, func(dropped int64) { reports <- dropped })
	const lines = maxQueuedLines + 100
	for i := range lines {
		fmt.Fprintln(q, i)
	}

	read := bufio.NewScanner(out)
	for i := range maxQueuedLines {
		require.True(t, read.Scan())
		require.Equal(t, fmt.Sprint(i), read.Text(), "the oldest are kept, in order")
	}
	rest := make(chan []byte)
	go func() {
		text, _ := io.ReadAll(out)
		rest <- text
	}()
	select {
	case dropped := <-reports:
		require.NoError(t, in.Close())
		require.EqualValues(t, lines, maxQueuedLines+bytes.Count(<-rest, []byte("\n"))+int(dropped), "each line is written or counted")
	case <-time.After(time.Minute):
		t.Fatal("the loss was not reported")
	}
}
