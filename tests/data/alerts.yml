# For `promtool test rules`, beside a copy of the rules. `firing` counts all alerts that fire.
# The monitoring tests also run the rules on the metrics of real pools.
rule_files: [twillfs-alerts.yml]
tests:
  - name: a restart of the daemon is no alarm, and a long absence is
    interval: 1m
    input_series:
      - {series: 'twillfs_up{path="/mnt"}', values: 1 0 0 0 1 1 0x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: TwillfsDown}
      - eval_time: 12m
        alertname: TwillfsDown
        exp_alerts:
          - exp_labels: {severity: critical, path: /mnt}
            exp_annotations: {summary: "/mnt is not mounted, or its daemon does not answer."}

  - name: the metrics stop being taken, and then stop arriving
    interval: 1m
    input_series:
      - {series: 'twillfs_up{path="/mnt"}', values: 1x30}
      - {series: 'twillfs_sample_timestamp_seconds{path="/mnt"}', values: 0+60x9 600x20}
    promql_expr_test:
      - {eval_time: 20m, expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})'}
      - eval_time: 30m
        expr: *firing
        exp_samples: [{labels: '{alertname="TwillfsMetricsStale"}', value: 1}]
      - eval_time: 60m
        expr: *firing
        exp_samples: [{labels: '{alertname="TwillfsMetricsAbsent"}', value: 1}]

  - name: a pool loses one backend, a second and a third, and is then taken over
    interval: 1m
    input_series:
      - &up {series: 'twillfs_up{path="/mnt"}', values: 1x1500}
      - {series: 'twillfs_mounted{pool="1"}', values: 1x80}
      - {series: 'twillfs_state{pool="1",state="degraded"}', values: 1x39 0x40}
      - {series: 'twillfs_state{pool="1",state="unavailable"}', values: 0x39 1x40}
      - {series: 'twillfs_survives{pool="1"}', values: 1x19 0x60}
      - {series: 'twillfs_writable{pool="1"}', values: 1x19 0x60}
      - {series: 'twillfs_taken_over{pool="1"}', values: 0x59 1x20}
    promql_expr_test:
      - {eval_time: 10m, expr: *firing}
      - eval_time: 18m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsDegraded"}', value: 1}
      - eval_time: 38m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsDegraded"}', value: 1}
          - {labels: '{alertname="TwillfsNoRedundancy"}', value: 1}
          - {labels: '{alertname="TwillfsNotWritable"}', value: 1}
      - eval_time: 58m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsUnavailable"}', value: 1}
      - eval_time: 78m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsTakenOver"}', value: 1}

  - name: a pool is neglected
    interval: 1m
    input_series:
      - *up
      - {series: 'twillfs_mounted{pool="1"}', values: 1x1500}
      - {series: 'twillfs_writable{pool="1"}', values: 1x1500}
      - {series: 'twillfs_stored_bytes{pool="1"}', values: 89x59 91x1440}
      - {series: 'twillfs_available_bytes{pool="1"}', values: 11x59 9x1440}
      - {series: 'twillfs_damaged_files{pool="1"}', values: 0x59 2x1440}
      - {series: 'twillfs_jobs_blocked{pool="1"}', values: 0x59 1x1440}
      - {series: 'twillfs_jobs_paused{pool="1"}', values: 1x1500}
      - {series: 'twillfs_mounted{pool="2"}', values: 1x1500}
      # Forty days less two hours before the test begins.
      - {series: 'twillfs_last_scrub_timestamp_seconds{pool="2"}', values: -3448800x1500}
    promql_expr_test:
      - {eval_time: 50m, expr: *firing}
      - eval_time: 90m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsFilesDamaged"}', value: 1}
          - {labels: '{alertname="TwillfsJobsBlocked"}', value: 1}
          - {labels: '{alertname="TwillfsNearlyFull"}', value: 1}
      - eval_time: 25h
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsFilesDamaged"}', value: 1}
          - {labels: '{alertname="TwillfsJobsBlocked"}', value: 1}
          - {labels: '{alertname="TwillfsNearlyFull"}', value: 1}
          - {labels: '{alertname="TwillfsJobsPaused"}', value: 1}
          - {labels: '{alertname="TwillfsNeverScrubbed"}', value: 1}
          - {labels: '{alertname="TwillfsScrubOverdue"}', value: 1}

  - name: a new pool waits for its first scrub, one is scrubbed twice a year, and a third falls behind
    interval: 1m
    input_series:
      - *up
      - {series: 'twillfs_mounted{pool="1"}', values: 1x1500}
      - {series: 'twillfs_next_scrub_timestamp_seconds{pool="1"}', values: 2592000x1500}
      - {series: 'twillfs_last_scrub_timestamp_seconds{pool="2"}', values: -8640000x1500}
      - {series: 'twillfs_next_scrub_timestamp_seconds{pool="2"}', values: 6912000x1500}
      # Ten days less two hours before the test begins.
      - {series: 'twillfs_next_scrub_timestamp_seconds{pool="3"}', values: -856800x1500}
      - {series: 'twillfs_snapshot_overdue_seconds{pool="3"}', values: 0x59 0+60x1440}
    promql_expr_test:
      - {eval_time: 70m, expr: *firing}
      - eval_time: 25h
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsScrubOverdue"}', value: 1}
          - {labels: '{alertname="TwillfsSnapshotsStopped"}', value: 1}

  - name: a backend has its counts cleared, and then goes bad in every way
    interval: 1m
    input_series:
      - *up
      - {series: 'twillfs_backend_state{path="/a",state="missing"}', values: 0x19 1 1 1 0x100}
      - {series: 'twillfs_backend_state{path="/a",state="failing"}', values: 0x22 1x100}
      - {series: 'twillfs_backend_checksum_errors_total{path="/a"}', values: 7x9 0x19 1x100}
      - {series: 'twillfs_backend_io_errors_total{path="/a"}', values: 7x9 0x19 1x100}
      - {series: 'twillfs_backend_read_only{path="/a"}', values: 0x29 1x100}
      - {series: 'twillfs_backend_full{path="/a"}', values: 0x29 1x100}
      - {series: 'twillfs_backend_slow{path="/a"}', values: 1x9 0x19 1x100}
      - {series: 'twillfs_backend_longest_wait_seconds{path="/a"}', values: 15x29 0+60x100}
    promql_expr_test:
      - {eval_time: 18m, expr: *firing}
      - eval_time: 26m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsBackendAway"}', value: 1}
      - eval_time: 100m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TwillfsBackendAway"}', value: 1}
          - {labels: '{alertname="TwillfsBackendChecksumErrors"}', value: 1}
          - {labels: '{alertname="TwillfsBackendIoErrors"}', value: 1}
          - {labels: '{alertname="TwillfsBackendReadOnly"}', value: 1}
          - {labels: '{alertname="TwillfsBackendFull"}', value: 1}
          - {labels: '{alertname="TwillfsBackendSlow"}', value: 1}
          - {labels: '{alertname="TwillfsBackendHung"}', value: 1}

  - name: of three disks one is quick, one keeps spinning up and one crawls
    interval: 1m
    input_series:
      - *up
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/quick",operation="read",le="1"}'
        values: 0+99x60
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/quick",operation="read",le="10"}'
        values: 0+100x60
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/quick",operation="read",le="+Inf"}'
        values: 0+100x60
      - series: 'twillfs_backend_request_duration_seconds_count{path="/quick",operation="read"}'
        values: 0+100x60
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/sleepy",operation="read",le="1"}'
        values: 0x60
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/sleepy",operation="read",le="10"}'
        values: 0+1x60
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/sleepy",operation="read",le="+Inf"}'
        values: 0+1x60
      - series: 'twillfs_backend_request_duration_seconds_count{path="/sleepy",operation="read"}'
        values: 0+1x60
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/crawling",operation="read",le="1"}'
        values: 0+80x60
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/crawling",operation="read",le="10"}'
        values: 0+100x60
      - series: 'twillfs_backend_request_duration_seconds_bucket{path="/crawling",operation="read",le="+Inf"}'
        values: 0+100x60
      - series: 'twillfs_backend_request_duration_seconds_count{path="/crawling",operation="read"}'
        values: 0+100x60
    alert_rule_test:
      - eval_time: 50m
        alertname: TwillfsBackendLatency
        exp_alerts:
          - exp_labels: {severity: warning, path: /crawling, operation: read}
            exp_annotations: {summary: "A tenth of the reads of backend /crawling take over a second."}
