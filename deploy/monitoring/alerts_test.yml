# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 5s
tests:
  - name: an emergency that nobody confirms fires, stays so through a takeover, and ends when it is heard
    interval: 5s
    input_series:
      - {series: 'holdfast_emergencies_unreached{job="holdfast", instance="n1", shard="2", level="emergency"}', values: 0 1 1 1 1 stale}
      - {series: 'holdfast_emergencies_unreached{job="holdfast", instance="n2", shard="2", level="emergency"}', values: _x5 1 1 1 0 0}
    promql_expr_test:
      - eval_time: 10s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyReachedNobody", alertstate="firing"})
        exp_samples: []
      - eval_time: 15s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyReachedNobody", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="critical", level="emergency"}', value: 1}]
      - eval_time: 25s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyReachedNobody", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="critical", level="emergency"}', value: 1}]
      - eval_time: 40s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyReachedNobody", alertstate="firing"})
        exp_samples: []

  - name: one that is confirmed within seconds does not
    interval: 5s
    input_series:
      - {series: 'holdfast_emergencies_unreached{job="holdfast", instance="n1", shard="2", level="emergency"}', values: 0 1 0 0 0}
    promql_expr_test:
      - eval_time: 5s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyReachedNobody", alertstate="firing"})
        exp_samples: []
      - eval_time: 15s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyReachedNobody", alertstate="firing"})
        exp_samples: []

  - name: an alert with no call counts too
    interval: 5s
    input_series:
      - {series: 'holdfast_emergencies_unreached{job="holdfast", instance="n1", shard="0", level="alert"}', values: 1x4}
    promql_expr_test:
      - eval_time: 15s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyReachedNobody", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="critical", level="alert"}', value: 1}]

  - name: one refused call for help fires at once, and a restart that clears the counter does not
    interval: 5s
    input_series:
      - {series: 'holdfast_audit_events_total{job="holdfast", instance="n1", kind="emergency-refused"}', values: 0 0 0 1x30 0x10}
      - {series: 'holdfast_audit_events_total{job="holdfast", instance="n1", kind="refused"}', values: 0+1x44}
    promql_expr_test:
      - eval_time: 10s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyRefused", alertstate="firing"})
        exp_samples: []
      - eval_time: 15s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyRefused", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="critical"}', value: 1}]
      - eval_time: 3m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastEmergencyRefused", alertstate="firing"})
        exp_samples: []

  - name: one ready node is enough
    interval: 5s
    input_series:
      - {series: 'holdfast_ready{job="holdfast", instance="n1"}', values: 0x20}
      - {series: 'holdfast_ready{job="holdfast", instance="n2"}', values: 1x9 0x10}
    promql_expr_test:
      - eval_time: 45s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastCannotSetUpCalls", alertstate="firing"})
        exp_samples: []
      - eval_time: 70s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastCannotSetUpCalls", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="critical"}', value: 1}]

  - name: nodes that are all down export nothing
    interval: 5s
    input_series:
      - {series: 'up{job="holdfast", instance="n1"}', values: 0x10}
      - {series: 'up{job="holdfast", instance="n2"}', values: 0x10}
    promql_expr_test:
      - eval_time: 20s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastCannotSetUpCalls", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="critical"}', value: 1}]

  - name: a restart is no outage
    interval: 15s
    input_series:
      - {series: 'up{job="holdfast", instance="n1"}', values: 1 0 0 1x10}
      - {series: 'up{job="holdfast", instance="n2"}', values: 1 0x12}
    promql_expr_test:
      - eval_time: 30s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastNodeDown", alertstate="firing"})
        exp_samples: []
      - eval_time: 2m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastNodeDown", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: a drained node is meant to be unready
    interval: 1m
    input_series:
      - {series: 'holdfast_ready{job="holdfast", instance="n1"}', values: 0x3}
      - {series: 'holdfast_drained{job="holdfast", instance="n1"}', values: 1x3}
      - {series: 'holdfast_ready{job="holdfast", instance="n2"}', values: 0x3}
      - {series: 'holdfast_drained{job="holdfast", instance="n2"}', values: 0x3}
    promql_expr_test:
      - eval_time: 2m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastNodeNotReady", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: a link that is down
    interval: 1m
    input_series:
      - {series: 'holdfast_cluster_peers{job="holdfast", instance="n1"}', values: 2x5}
      - {series: 'holdfast_cluster_peers_alive{job="holdfast", instance="n1"}', values: 2 1x4}
    promql_expr_test:
      - eval_time: 2m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastPeerUnreachable", alertstate="firing"})
        exp_samples: []
      - eval_time: 3m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastPeerUnreachable", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n1"}', value: 1}]

  - name: a link that takes a detour
    interval: 1m
    input_series:
      - {series: 'holdfast_cluster_peers_forwarded{job="holdfast", instance="n1"}', values: 0 1x4}
    promql_expr_test:
      - eval_time: 2m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastLinkForwarded", alertstate="firing"})
        exp_samples: []
      - eval_time: 3m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastLinkForwarded", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n1"}', value: 1}]

  - name: one failure is no pattern
    interval: 1m
    input_series:
      - {series: 'holdfast_ready{job="holdfast", instance="n1"}', values: 1x30}
      - {series: 'holdfast_cluster_peer_failures_total{job="holdfast", instance="n1"}', values: 0 1x14 2+1x10}
    promql_expr_test:
      - eval_time: 15m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastFrequentTakeovers", alertstate="firing"})
        exp_samples: []
      - eval_time: 22m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastFrequentTakeovers", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning"}', value: 1}]

  - name: slow floor access
    interval: 1m
    input_series:
      - {series: 'holdfast_floor_access_seconds_bucket{job="holdfast", instance="n1", le="0.001"}', values: 0+100x20}
      - {series: 'holdfast_floor_access_seconds_bucket{job="holdfast", instance="n1", le="0.1"}', values: 0+100x20}
      - {series: 'holdfast_floor_access_seconds_bucket{job="holdfast", instance="n1", le="+Inf"}', values: 0+100x20}
      - {series: 'holdfast_floor_access_seconds_bucket{job="holdfast", instance="n2", le="0.001"}', values: 0+90x20}
      - {series: 'holdfast_floor_access_seconds_bucket{job="holdfast", instance="n2", le="0.1"}', values: 0+100x20}
      - {series: 'holdfast_floor_access_seconds_bucket{job="holdfast", instance="n2", le="+Inf"}', values: 0+100x20}
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastSlowFloorAccess", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: slow set-up
    interval: 1m
    input_series:
      - {series: 'holdfast_call_setup_seconds_bucket{job="holdfast", instance="n1", le="0.01"}', values: 0+100x20}
      - {series: 'holdfast_call_setup_seconds_bucket{job="holdfast", instance="n1", le="1"}', values: 0+100x20}
      - {series: 'holdfast_call_setup_seconds_bucket{job="holdfast", instance="n1", le="+Inf"}', values: 0+100x20}
      - {series: 'holdfast_call_setup_seconds_bucket{job="holdfast", instance="n2", le="0.01"}', values: 0+90x20}
      - {series: 'holdfast_call_setup_seconds_bucket{job="holdfast", instance="n2", le="1"}', values: 0+100x20}
      - {series: 'holdfast_call_setup_seconds_bucket{job="holdfast", instance="n2", le="+Inf"}', values: 0+100x20}
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastSlowCallSetUp", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: slow commits
    interval: 1m
    input_series:
      - {series: 'holdfast_cluster_commit_seconds_bucket{job="holdfast", instance="n1", le="0.004"}', values: 0+100x20}
      - {series: 'holdfast_cluster_commit_seconds_bucket{job="holdfast", instance="n1", le="0.256"}', values: 0+100x20}
      - {series: 'holdfast_cluster_commit_seconds_bucket{job="holdfast", instance="n1", le="+Inf"}', values: 0+100x20}
      - {series: 'holdfast_cluster_commit_seconds_bucket{job="holdfast", instance="n2", le="0.004"}', values: 0+90x20}
      - {series: 'holdfast_cluster_commit_seconds_bucket{job="holdfast", instance="n2", le="0.256"}', values: 0+100x20}
      - {series: 'holdfast_cluster_commit_seconds_bucket{job="holdfast", instance="n2", le="+Inf"}', values: 0+100x20}
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastSlowCommits", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: loss of 1% and of 5%
    interval: 1m
    input_series:
      - {series: 'holdfast_media_reported_loss_ratio_sum{job="holdfast", instance="n1"}', values: 0+1x20}
      - {series: 'holdfast_media_reported_loss_ratio_count{job="holdfast", instance="n1"}', values: 0+100x20}
      - {series: 'holdfast_media_reported_loss_ratio_sum{job="holdfast", instance="n2"}', values: 0+5x20}
      - {series: 'holdfast_media_reported_loss_ratio_count{job="holdfast", instance="n2"}', values: 0+100x20}
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastVoiceLoss", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: voice without the floor is dropped by design
    interval: 1m
    input_series:
      - {series: 'holdfast_media_packets_dropped_total{job="holdfast", instance="n1", reason="not_talker"}', values: 0+600x20}
      - {series: 'holdfast_media_packets_dropped_total{job="holdfast", instance="n2", reason="kernel"}', values: 0+600x20}
    promql_expr_test:
      - eval_time: 10m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastDroppingMedia", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: a burst is no overload
    interval: 15s
    input_series:
      - {series: 'holdfast_sip_requests_shed_total{job="holdfast", instance="n1"}', values: 0 50x20}
      - {series: 'holdfast_sip_requests_shed_total{job="holdfast", instance="n2"}', values: 0+50x20}
    promql_expr_test:
      - eval_time: 3m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastOverloaded", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: a gateway's address that one node cannot reach is down
    interval: 1m
    input_series:
      - {series: 'holdfast_gateway_address_up{job="holdfast", instance="n1", gateway="pstn", address="a"}', values: 1x6}
      - {series: 'holdfast_gateway_address_up{job="holdfast", instance="n2", gateway="pstn", address="a"}', values: 1x2 0x3}
    promql_expr_test:
      - eval_time: 2m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastGatewayAddressDown", alertstate="firing"})
        exp_samples: []
      - eval_time: 5m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastGatewayAddressDown", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", gateway="pstn", address="a"}', value: 1}]

  - name: a partner that one node reaches is up
    interval: 1m
    input_series:
      - {series: 'holdfast_partner_addresses_up{job="holdfast", instance="n1", partner="coast"}', values: 0x6}
      - {series: 'holdfast_partner_addresses_up{job="holdfast", instance="n2", partner="coast"}', values: 1x2 0x3}
    promql_expr_test:
      - eval_time: 2m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastPartnerDown", alertstate="firing"})
        exp_samples: []
      - eval_time: 5m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastPartnerDown", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", partner="coast"}', value: 1}]

  - name: a failed write of the audit trail
    interval: 1m
    input_series:
      - {series: 'holdfast_audit_write_failures_total{job="holdfast", instance="n1"}', values: 0 0 1x10}
    promql_expr_test:
      - eval_time: 3m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastAuditNotWritten", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n1"}', value: 1}]
      - eval_time: 10m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastAuditNotWritten", alertstate="firing"})
        exp_samples: []

  - name: a node at its limit of transcoded streams
    interval: 15s
    input_series:
      - {series: 'holdfast_media_packets_dropped_total{job="holdfast", instance="n1", reason="codecs_busy"}', values: 0+750x20}
      - {series: 'holdfast_media_packets_dropped_total{job="holdfast", instance="n2", reason="not_talker"}', values: 0+750x20}
    promql_expr_test:
      - eval_time: 3m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastNotTranscoding", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n1", reason="codecs_busy"}', value: 1}]

  - name: a shard that hung
    interval: 1m
    input_series:
      - {series: 'holdfast_shard_failures_total{job="holdfast", instance="n1", cause="hang"}', values: 0 0 1x20}
    promql_expr_test:
      - eval_time: 3m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastShardFailed", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n1", cause="hang"}', value: 1}]
      - eval_time: 20m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastShardFailed", alertstate="firing"})
        exp_samples: []

  - name: a webhook whose receiver is down
    interval: 1m
    input_series:
      - {series: 'holdfast_webhook_delay_seconds{job="holdfast", instance="n1", webhook="cad"}', values: 0+60x10}
    promql_expr_test:
      - eval_time: 4m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastWebhookStalled", alertstate="firing"})
        exp_samples: []
      - eval_time: 7m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastWebhookStalled", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", webhook="cad"}', value: 1}]

  - name: a full disk, and recordings that stay on one node
    interval: 1m
    input_series:
      - {series: 'holdfast_recording_write_failures_total{job="holdfast", instance="n1", copy="local"}', values: 0+240x40}
      - {series: 'holdfast_recording_write_failures_total{job="holdfast", instance="n2", copy="second"}', values: 0 0 1x40}
      - {series: 'holdfast_recording_single_copies{job="holdfast", instance="n2"}', values: 3x40}
      - {series: 'holdfast_recording_damaged_copies{job="holdfast", instance="n2"}', values: 1x40}
    promql_expr_test:
      - eval_time: 35m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastRecordingDamaged", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]
      - eval_time: 3m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastRecordingNotWritten", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n1", copy="local"}', value: 1}]
      - eval_time: 35m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastRecordingHasOneCopy", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n2"}', value: 1}]

  - name: a recorder that has gone
    interval: 1m
    input_series:
      - {series: 'holdfast_recorder_addresses_up{job="holdfast", instance="n1", recorder="main"}', values: 2 1 0x10}
      - {series: 'holdfast_recorder_gaps_total{job="holdfast", instance="n1", recorder="main"}', values: 0 0 3x10}
    promql_expr_test:
      - eval_time: 4m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastRecorderDown", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n1", recorder="main"}', value: 1}]
      - eval_time: 4m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastRecorderMissedVoice", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", severity="warning", instance="n1", recorder="main"}', value: 1}]

  - name: an isolated node fires at once, and stops with the heal
    interval: 5s
    input_series:
      - {series: 'holdfast_isolated{job="holdfast", instance="n1"}', values: 0 1 1 0}
    promql_expr_test:
      - eval_time: 5s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastNodeIsolated", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", instance="n1", severity="critical"}', value: 1}]
      - eval_time: 15s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastNodeIsolated", alertstate="firing"})
        exp_samples: []

  - name: a node that has stepped back for 10 s
    interval: 5s
    input_series:
      - {series: 'holdfast_stepped_back{job="holdfast", instance="n1"}', values: 0 1 1 1 1}
    promql_expr_test:
      - eval_time: 10s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastNodeSteppedBack", alertstate="firing"})
        exp_samples: []
      - eval_time: 15s
        expr: sum without (alertname, alertstate) (ALERTS{alertname="HoldfastNodeSteppedBack", alertstate="firing"})
        exp_samples: [{labels: '{job="holdfast", instance="n1", severity="critical"}', value: 1}]
