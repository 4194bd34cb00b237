groups:
  - name: holdfast
    rules:
      - alert: HoldfastEmergencyReachedNobody
        expr: sum by (job, level) (holdfast_emergencies_unreached) > 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: A call for help has reached nobody
          description: No other user's device has confirmed it. Run holdfast emergencies, and reach the user some other way.

      - alert: HoldfastEmergencyRefused
        expr: sum by (job) (increase(holdfast_audit_events_total{kind="emergency-refused"}[2m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A call for help was refused
          description: Run holdfast audit --kind emergency-refused to see who asked and why it failed, and reach that user.

      - alert: HoldfastCannotSetUpCalls
        expr: max by (job) (holdfast_ready) == 0 or max by (job) (up{job=~"holdfast.*"}) == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: No node is ready
          description: New calls may be refused, or be served only in isolation. /readyz on a node names the cause.

      - alert: HoldfastNodeIsolated
        expr: holdfast_isolated == 1
        labels: {severity: critical}
        annotations:
          summary: A node serves in isolation
          description: It has no quorum, and reaches only its own radios. Run holdfast status against it, and bring the other nodes back.

      - alert: HoldfastNodeSteppedBack
        expr: holdfast_stepped_back == 1
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: A node is cut off from its cluster
          description: It sends its radios to the other nodes, which still have a quorum. Mend the link between them.

      - alert: HoldfastNodeDown
        expr: up{job=~"holdfast.*"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A node does not answer
          description: One more failure may take the quorum. Start the node, or remove it.

      - alert: HoldfastNodeNotReady
        expr: holdfast_ready == 0 unless holdfast_drained == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A node cannot set up every call
          description: Its /readyz names the cause.

      - alert: HoldfastPeerUnreachable
        expr: holdfast_cluster_peers - holdfast_cluster_peers_alive > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A node cannot reach all the others
          description: Run holdfast nodes against it. If all are up, look at the network between them.

      - alert: HoldfastLinkForwarded
        expr: holdfast_cluster_peers_forwarded > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A node reaches another only through a third
          description: Calls go on, but they now depend on that third node. The log names both. Mend the network between the two.

      - alert: HoldfastFrequentTakeovers
        expr: sum by (job) (increase(holdfast_cluster_peer_failures_total[15m])) / count by (job) (holdfast_ready) > 3
        labels: {severity: warning}
        annotations:
          summary: Nodes keep failing, and calls keep moving
          description: Look for crashes, a lossy network, or a node that is starved of CPU.

      - alert: HoldfastSlowFloorAccess
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(holdfast_floor_access_seconds_bucket[5m]))) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The floor is granted slowly
          description: The 99th percentile inside this node is above 50 ms. Look at its CPU.

      - alert: HoldfastSlowCallSetUp
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(holdfast_call_setup_seconds_bucket[5m]))) > 0.3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Calls are set up slowly
          description: The 99th percentile is above 300 ms. Look at the commit time, and at the CPU.

      - alert: HoldfastSlowCommits
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(holdfast_cluster_commit_seconds_bucket[5m]))) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Commits are slow
          description: The 99th percentile is above 100 ms. Look at the disks, and at the network between nodes.

      - alert: HoldfastVoiceLoss
        expr: sum by (job, instance) (rate(holdfast_media_reported_loss_ratio_sum[5m])) / sum by (job, instance) (rate(holdfast_media_reported_loss_ratio_count[5m])) > 0.02
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Listeners miss voice
          description: Their RTCP reports average more than 2% loss.

      - alert: HoldfastDroppingMedia
        expr: sum by (job, instance) (rate(holdfast_media_packets_dropped_total{reason=~"kernel|send_failed"}[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A node drops media packets
          description: Look at its CPU, and at net.core.rmem_max and net.core.wmem_max.

      - alert: HoldfastNotTranscoding
        expr: sum by (job, instance, reason) (rate(holdfast_media_packets_dropped_total{reason=~"no_codec|codecs_busy"}[1m])) > 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Some listeners hear nothing, because their voice is not transcoded
          description: For no_codec, run holdfast-codecs on the node. For codecs_busy, raise --transcoded-streams or add nodes.

      - alert: HoldfastOverloaded
        expr: rate(holdfast_sip_requests_shed_total[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A node refuses ordinary requests
          description: Emergencies still get through. Add nodes, or find the source of the load.

      - alert: HoldfastPartnerDown
        expr: max by (job, partner) (holdfast_partner_addresses_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A partner system does not answer
          description: No node reaches any of its addresses. holdfast_partner_failures_total has the cause.

      - alert: HoldfastGatewayAddressDown
        expr: min by (job, gateway, address) (holdfast_gateway_address_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: An address of a telephone gateway does not answer
          description: Calls use its other addresses, if it has any. The log of a node that cannot reach it has the cause.

      - alert: HoldfastAuditNotWritten
        expr: increase(holdfast_audit_write_failures_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A node cannot write its audit trail
          description: Its log names the cause. The other nodes keep their own copies.

      - alert: HoldfastRecordingNotWritten
        expr: increase(holdfast_recording_write_failures_total{copy="local"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A node's disk is too full or too slow for its recordings
          description: Its log names the cause. Voice is lost only if holdfast_recording_dropped_bytes_total rises too.

      - alert: HoldfastRecordingHasOneCopy
        expr: holdfast_recording_single_copies > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Some recordings are on only one node
          description: No other node is up and has room for a second copy, or a large repair is still under way.

      - alert: HoldfastRecordingDamaged
        expr: holdfast_recording_damaged_copies > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A node has damaged recordings that it cannot mend
          description: No other node that is up has a good copy. The node's log names the file. Check its disk.

      - alert: HoldfastRecorderDown
        expr: holdfast_recorder_addresses_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A node reaches no address of a SIPREC recorder
          description: The node's log has the cause. The built-in recording goes on.

      - alert: HoldfastRecorderMissedVoice
        expr: increase(holdfast_recorder_gaps_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A SIPREC recorder may have missed some voice
          description: holdfast audit --kind recorder-gap has the calls, the times and the cause.

      - alert: HoldfastWebhookStalled
        expr: max by (job, webhook) (holdfast_webhook_delay_seconds) > 300
        labels: {severity: warning}
        annotations:
          summary: A webhook's receiver is more than five minutes behind
          description: The log of the directory's leader has the cause. The events wait in the audit trail.

      - alert: HoldfastShardFailed
        expr: increase(holdfast_shard_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A shard panicked, hung or could not read its records
          description: Its calls went on from their committed records. The node's log has the cause and the stack.
