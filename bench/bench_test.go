package main

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/stretchr/testify/require"

	"holdfast/bench/internal/report"
	"holdfast/internal/testbed"
)

func execute(ctx context.Context, args ...string) ([]byte, error) {
	var out bytes.Buffer
	root := rootCommand()
	root.SetOut(&out)
	root.SetArgs(args)
	err := root.ExecuteContext(ctx)
	return out.Bytes(), err
}

func TestScenarios(t *testing.T) {
	binary, err := testbed.Build(t.Context(), t.TempDir())
	require.NoError(t, err)
	profile := filepath.Join(t.TempDir(), "cpu.pprof")
	for _, c := range []struct {
		line     string
		counts   map[string]float64 // A figure's value, or the number of its samples.
		positive []string
	}{
		{
			"setup --rate 20 --pairs 3 --duration 500ms",
			map[string]float64{"completed": 10, "failed": 0, "invite_to_200": 10}, []string{"rate"},
		},
		{
			"refer --rate 20 --pairs 3 --duration 500ms",
			map[string]float64{"completed": 10, "failed": 0, "refer_to_connect": 10}, []string{"rate"},
		},
		{
			"voice --groups 2 --members 4 --duration 200ms",
			map[string]float64{"delivered": 60, "lost": 0, "delay": 60, "server_delay": 60}, []string{"rate"},
		},
		{
			"emergency --members 20 --rounds 2 --requests 4",
			map[string]float64{"join_small": 1, "join_full": 9, "upgrade": 2, "cancellation": 2, "floor_granted": 4, "floor_taken": 4},
			[]string{"join_bytes_small", "join_bytes_full"},
		},
		{"failover --groups 3 --emergencies 1 --members 3 --rounds 1",
			map[string]float64{"kill_gap": 1, "stop_gap": 1, "kill_emergency_gap": 1}, nil},
		{"storm --users 10 --rate 50", map[string]float64{"completed": 10, "register_to_200": 10}, nil},
		{
			"floor --groups 2 --members 3 --rate 10 --calls 5 --duration 1s",
			map[string]float64{"completed": 10, "floor_granted": 10, "floor_denied": 20, "invite_to_200": 5}, nil,
		},
		{"soak --nodes 1 --rate 5 --talking 2 --duration 1s --profile " + profile,
			map[string]float64{"completed": 5, "lost": 0, "elections": 0}, []string{"disk"}},
		{"memory --users 400 --calls 200 --rest 0s", nil, []string{"user", "leg"}},
		{
			"compare --rounds 1 --rate 10 --calls 2 --groups 1 --members 3 --users 100 --warm-up 0s --duration 300ms", nil,
			[]string{
				"relay_one_ratio", "srtp_one_ratio", "g722_one_ratio", "opus_one_ratio", "fanout_one_ratio",
				"calls_one_ratio", "calls_three_ratio", "scale_full_ratio", "spread_six_ratio",
			},
		},
		{
			"compare --only curve --rates 10 --rounds 1 --warm-up 0s --duration 300ms", nil,
			[]string{"curve_10_three_ratio", "curve_10_three_p99_ratio"},
		},
		{"agencies --nodes 1 --agencies 3 --rounds 1 --rate 10 --warm-up 0s --duration 400ms", nil, []string{"call_agencies_ratio"}},
		{"transcoding --nodes 1", nil, []string{"worst", "PCMU_AMR-WB"}},
		{
			"regression --rounds 2 --only one,relay --rate 10 --calls 2 --warm-up 0s --duration 300ms --baseline " + binary, nil,
			[]string{"one_this_ratio", "one_round_1", "one_round_2", "relay_this_ratio", "relay_round_2"},
		},
		{
			"location --rate 10 --users 6 --duration 500ms",
			map[string]float64{"completed": 5, "failed": 0, "misplaced": 0, "message_to_200": 5}, []string{"rate"},
		},
		{"handsets --handsets 6 --members 3 --changes 1 --duration 100ms", map[string]float64{"start": 6, "change": 1}, nil},
		{"text --members 12 --rounds 2", map[string]float64{"text": 2, "text_with_receipts": 2, "receipts": 2}, nil},
		{
			"area --users 60 --few 20 --members 4 --rounds 1 --calls 2 --rate 10 --reporters 3 --duration 300ms",
			map[string]float64{"few": 1, "many": 1, "failed": 0}, []string{"ratio", "entry"},
		},
		{"invite --members 8", map[string]float64{"invited": 8, "missed": 0, "false_failures": 0}, nil},
		{"import --users 3000", map[string]float64{"failed": 0}, []string{"import", "register_to_200"}},
		{
			"million --users 300 --few 100 --rounds 1 --rate 10 --meanwhile 10 --warm-up 0s --duration 100ms", nil,
			[]string{"ratio", "export_size", "steady_invite_to_200", "steady_floor_granted", "restart", "join"},
		},
		{"chaos --seed 1 --faults 8", map[string]float64{"faults": 8}, nil},
		{
			"overload --peak 10 --times 2 --pairs 3 --held 2 --emergencies 4 --duration 1s",
			map[string]float64{"dropped": 0, "refused": 0, "emergency": 4}, []string{"rate"},
		},
		{"events --rate 10 --subscribers 2 --duration 500ms", map[string]float64{"events": 60, "missed": 0}, nil},
		{"recording --talkers 3 --rounds 1 --duration 300ms", map[string]float64{"unheard": 0, "unrecorded": 0}, []string{"playable"}},
		{"search --bursts 1500 --searches 2", map[string]float64{"latest_found": 1000, "emergency_found": 2, "user": 2}, nil},
		{
			"position --nodes 1 --groups 2 --presses 1 --faults 0 --duration 300ms",
			map[string]float64{"press_to_granted": 1, "lines_heard": 2}, []string{"microphone_to_radio", "packets"},
		},
		{"connections --nodes 1 --count 20", map[string]float64{"held": 20}, []string{"memory"}},
		{"idle --nodes 1 --users 2 --duration 100ms", nil, []string{"memory"}},
	} {
		args := strings.Fields(c.line)
		t.Run(args[0], func(t *testing.T) {
			out, err := execute(t.Context(), append(args, "--json", "--binary", binary)...)
			require.NoError(t, err)
			var r report.Report
			require.NoError(t, json.Unmarshal(out, &r))
			got := map[string]float64{}
			for _, f := range r.Figures {
				if f.Spread != nil {
					got[f.Key] = float64(f.Spread.Count)
				} else {
					got[f.Key] = *f.Value
				}
			}
			require.Subset(t, got, c.counts)
			for _, key := range c.positive {
				require.Positive(t, got[key], key)
			}
			if args[0] == "soak" {
				require.FileExists(t, profile)
			}
		})
	}
}

func TestScenariosRunOnTheTestNetwork(t *testing.T) {
	if !testbed.Isolated() {
		again, err := testbed.Isolate(t.Context(), "-test.run", "^"+t.Name()+"$")
		if err != nil {
			t.Skip(err)
		}
		out, err := again.CombinedOutput()
		require.NoError(t, err, "%s", out)
		return
	}
	binary, err := testbed.Build(t.Context(), t.TempDir())
	require.NoError(t, err)
	for line, want := range map[string]string{
		"partition --delay 10ms --duration 3s":                      `failed after that +0 .*\n.*lost their call +0 `,
		"setup --bandwidth 10 --rate 20 --pairs 4 --duration 500ms": `calls completed +10\n(.*\n)*carried by all links`,

		"kernel --rounds 1 --calls 2 --groups 1 --members 3 --duration 200ms":       `(?s)in the kernel.*in the kernel`,
		"chaos --network --kernel-relay --faults 4 --only kill,stop --patience 20s": `faults survived +4\n.*until the repair +0 `,

		"restart --rounds 1":   `(?s)fixed addresses: legs of calls lost +0 .*floating addresses: legs of calls lost +0 `,
		"isolation --rounds 3": `(?s)emergency call +3 .*answer +3 .*in isolation +15 .*in a pause +2 .*no pause +1 `,
		"stand-in --rounds 8":  `(?s)emergency call +16 .*shard +8 .*directory +8 .*neither +4 `,

		"chaos --network --partitions --faults 4 --only power,cut --patience 20s": `faults survived +4\n.*until the repair +0 `,
	} {
		out, err := execute(t.Context(), append(strings.Fields(line), "--binary", binary)...)
		require.NoError(t, err, line)
		require.Regexp(t, want, string(out), line)
	}
}

func TestARunningClusterIsLoadedAndAPageIsWritten(t *testing.T) {
	binary, err := testbed.Build(t.Context(), t.TempDir())
	require.NoError(t, err)
	scenario := strings.Fields("voice --groups 1 --members 3 --duration 200ms")
	file, err := execute(t.Context(), append(scenario, "--print-system")...)
	require.NoError(t, err)
	var system testbed.System
	require.NoError(t, yaml.Unmarshal(file, &system))
	cluster, err := testbed.Start(t.Context(), testbed.Config{Binary: binary, System: system})
	require.NoError(t, err)
	defer cluster.Close()

	path := filepath.Join(t.TempDir(), "report.html")
	out, err := execute(t.Context(),
		append(scenario, "--server", "http://"+cluster.Nodes[0].HTTP.String(), "--token", cluster.Token, "--html", path)...)
	require.NoError(t, err)
	require.Regexp(t, `(?s)packets delivered +20\n.*KPI 3`, string(out))
	page, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Contains(t, string(page), "<polyline points=")
	require.NotRegexp(t, `src=|href=|NaN|ZgotmplZ|`+cluster.Token, string(page))
	require.False(t, cluster.Nodes[0].Exited())
}

func TestSenselessSettingsAreRefused(t *testing.T) {
	for line, want := range map[string]string{
		"setup --rate 0":                             "the least is 1",
		"voice --members 1":                          "the least is 2",
		"idle --duration 0s":                         "the least is 100ms",
		"failover --nodes 2 --binary unused":         "three or more",
		"chaos --server http://127.0.0.1:1":          "a cluster of its own",
		"compare --only calls,speed --binary unused": "the comparisons are",
		"compare --rates 50,0 --binary unused":       "the least is 1",
		"regression --binary unused":                 "--baseline must name",
		"regression --only speed --binary unused":    "the rows are",
		"setup --loss 100":                           "from 0 to below 100",
		"soak --network":                             "loopback addresses",
		"idle":                                       "make build",
	} {
		_, err := execute(t.Context(), strings.Fields(line)...)
		require.ErrorContains(t, err, want, line)
	}
}
