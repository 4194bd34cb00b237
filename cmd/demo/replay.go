package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"holdfast/internal/operator/api"
	recorded "holdfast/internal/recording"
	"holdfast/internal/testbed"
)

const replayFile = "holdfast-demo-replay.wav"

// replay fetches the emergency from the survivors' recordings, as a control room would.
func (d *demo) replay(ctx context.Context) error {
	survivor := d.cluster.Others(d.killed)[0]
	if err := d.talker().call.ReleaseFloor(ctx); err != nil {
		return fmt.Errorf("releasing the floor: %w", err)
	}
	waiting, cancel := context.WithTimeout(ctx, lastFrameWait)
	defer cancel()
	var burst recorded.Description
	err := testbed.Poll(waiting, func() (err error) {
		burst, err = d.findEmergency(ctx, survivor)
		return err
	})
	if err != nil {
		return fmt.Errorf("finding the recording: %w", err)
	}
	wav, err := survivor.Get(ctx, "/v1/recordings/"+burst.ID+"/audio", d.cluster.Token)
	if err != nil {
		return err
	}
	if err := os.WriteFile(replayFile, wav, 0o644); err != nil {
		return err
	}
	fmt.Printf("\nThe replay: %s's emergency, %.1f s long, was recorded on both sides of the kill, and is in %s.\n",
		d.talker().name, float64(burst.Duration)/1000, replayFile)
	for _, gap := range burst.Gaps {
		fmt.Printf("The recording marks a gap of %v, %.1f s in.\n", gap.To.Sub(gap.From), gap.From.Sub(burst.Start).Seconds())
	}
	return nil
}

func (d *demo) findEmergency(ctx context.Context, node *testbed.Node) (none recorded.Description, _ error) {
	answer, err := node.Get(ctx, "/v1/recordings?emergency=true&group="+groupName, d.cluster.Token)
	var list api.RecordingList
	if err == nil {
		err = json.Unmarshal(answer, &list)
	}
	switch {
	case err != nil:
		return none, err
	case len(list.Recordings) == 0 || list.Recordings[0].Live:
		return none, errors.New("it has not ended")
	}
	return list.Recordings[0], nil
}
