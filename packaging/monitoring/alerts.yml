# Alert rules for Ramson relays. Add this file to rule_files in prometheus.yml, and scrape under the job name "ramson".
groups:
  - name: ramson
    rules:
      - alert: RamsonDown
        expr: up{job="ramson"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The MetricsPort of {{ $labels.instance }} does not answer."
      - alert: RamsonNotInConsensus
        expr: tor_relay_flag{type="Running"} == 0 unless ignoring(type) ramson_hibernating == 1
        for: 3h
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not listed as Running. Bridges never are: leave them out of this rule."
      - alert: RamsonUnreachable
        expr: ramson_reachable == 0
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has not confirmed that its ORPort is reachable."
      - alert: RamsonConsensusExpired
        expr: time() > ramson_consensus_expiry_timestamp_seconds unless ramson_hibernating == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no valid consensus. Check its clock and its network."
      - alert: RamsonSigningCertExpiring
        expr: tor_relay_signing_cert_expiry_timestamp - time() < 7 * 86400
        labels: { severity: critical }
        annotations:
          summary: "The signing certificate of {{ $labels.instance }} expires within a week. Renew it with --keygen."
      - alert: RamsonDroppingHandshakes
        expr: >-
          sum without (type, action) (rate(tor_relay_load_onionskins_total{action="dropped"}[15m]))
          > 0.01 * sum without (type, action) (rate(tor_relay_load_onionskins_total[15m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops over 1% of circuit handshakes. It needs more CPU or a lower rate."
      - alert: RamsonSheddingMemory
        expr: sum without (subsys) (increase(tor_relay_load_oom_bytes_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has reached MaxMemInQueues."
      - alert: RamsonAtCapacity
        expr: increase(ramson_evictions_total{resource="memory"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has reached MaxMemInConnections."
      - alert: RamsonShortOfDescriptors
        expr: process_open_fds{job="ramson"} > 0.9 * process_max_fds
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses over 90% of its file descriptors. Raise LimitNOFILE."
      - alert: RamsonOutOfSourcePorts
        expr: increase(tor_relay_load_tcp_exhaustion_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has run out of source ports."
      - alert: RamsonEventLoopSlow
        expr: histogram_quantile(0.99, rate(ramson_event_loop_delay_seconds_bucket[10m])) > 0.1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The main thread of {{ $labels.instance }} delays cells by over 100 ms."
      - alert: RamsonDnsTimingOut
        expr: >-
          sum without (reason) (rate(tor_relay_exit_dns_error_total{reason="tor_timeout"}[15m]))
          > 0.05 * rate(tor_relay_exit_dns_query_total[15m])
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the DNS queries of {{ $labels.instance }} time out."
      - alert: RamsonDnsFailing
        expr: >-
          sum without (reason)
          (rate(tor_relay_exit_dns_error_total{reason=~"format|serverfailed|notimpl|refused|truncated|unknown"}[15m]))
          > 0.2 * rate(tor_relay_exit_dns_query_total[15m])
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 20% of the DNS queries of {{ $labels.instance }} are answered with an error."
      - alert: RamsonNameserverDown
        expr: avg_over_time(ramson_nameserver_up[15m]) < 0.5
        labels: { severity: warning }
        annotations:
          summary: "Nameserver {{ $labels.server }} of {{ $labels.instance }} is failing. The log says how."
      - alert: RamsonCaughtBug
        expr: increase(tor_bug_reached_count[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has caught a bug of its own. Its log has a line that starts with Bug."
      - alert: RamsonWithoutKernel
        expr: ramson_info{kernel="portable"}
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs without its C kernel, and is much slower. Run ramson doctor."
