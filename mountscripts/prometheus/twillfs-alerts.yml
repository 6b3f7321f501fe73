# Alerts on the metrics of `twillfs status --prometheus`. Name this file under `rule_files`.
#
# The times suit metrics that are taken once a minute. `twillfs status` says what to do about each.
groups:
  - name: twillfs-collection
    rules:
      - alert: TwillfsDown
        expr: twillfs_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.path }} is not mounted, or its daemon does not answer."

      # A file that is no longer replaced would go on saying that all is well.
      - alert: TwillfsMetricsStale
        expr: time() - twillfs_sample_timestamp_seconds > 15 * 60
        labels: {severity: warning}
        annotations:
          summary: "The metrics of {{ $labels.path }} are no longer being taken."

      - alert: TwillfsMetricsAbsent
        expr: absent(twillfs_up)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "No pool's metrics arrive."

  - name: twillfs-pool
    rules:
      - alert: TwillfsTakenOver
        expr: twillfs_taken_over == 1
        labels: {severity: critical}
        annotations:
          summary: "Another host has taken pool {{ $labels.pool }} over. Unmount it here."

      - alert: TwillfsUnavailable
        expr: twillfs_state{state="unavailable"} == 1 unless ignoring (state) twillfs_taken_over == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has lost more backends than parity covers."

      - alert: TwillfsFilesDamaged
        expr: twillfs_damaged_files > 0
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has files beyond repair."

      - alert: TwillfsNoRedundancy
        expr: twillfs_survives == 0 unless ignoring (state) twillfs_state{state="unavailable"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The next failure in pool {{ $labels.pool }} loses data."

      - alert: TwillfsDegraded
        expr: twillfs_state{state="degraded"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} is degraded."

      # A pool that is mounted with `-o ro` is healthy, and is left alone.
      - alert: TwillfsNotWritable
        expr: >-
          twillfs_writable == 0 and twillfs_mounted == 1
          and ignoring (state) twillfs_state{state="degraded"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} is degraded, and takes no writes."

      # Room is counted only on the backends that are there.
      - alert: TwillfsNearlyFull
        expr: >-
          twillfs_available_bytes / (twillfs_available_bytes + twillfs_stored_bytes) < 0.1
          and twillfs_writable == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} has less than a tenth of its space left."

      - alert: TwillfsJobsBlocked
        expr: twillfs_jobs_blocked > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A job of pool {{ $labels.pool }} cannot go on."

      - alert: TwillfsJobsPaused
        expr: twillfs_jobs_paused == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The jobs of pool {{ $labels.pool }} have been paused for a day."

      # A scrub has ten days to finish. With none scheduled, it is expected within 40 days of the last.
      - alert: TwillfsScrubOverdue
        expr: >-
          time() - (twillfs_next_scrub_timestamp_seconds or twillfs_last_scrub_timestamp_seconds + 30 * 86400)
          > 10 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The scrub of pool {{ $labels.pool }} is ten days overdue."

      - alert: TwillfsNeverScrubbed
        expr: >-
          twillfs_mounted == 1
          unless twillfs_last_scrub_timestamp_seconds unless twillfs_next_scrub_timestamp_seconds
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} has never been scrubbed, and no scrub is scheduled."

      # An unchanged pool needs no snapshot, so the age of the newest would raise false alarms.
      - alert: TwillfsSnapshotsStopped
        expr: twillfs_snapshot_overdue_seconds > 15 * 60
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} cannot take its scheduled snapshots."

  - name: twillfs-backends
    rules:
      # Summed, so that going from one of these states to the other does not restart the wait.
      - alert: TwillfsBackendAway
        expr: sum without (state) (twillfs_backend_state{state=~"missing|failing"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.path }} is missing or failing."

      - alert: TwillfsBackendChecksumErrors
        expr: increase(twillfs_backend_checksum_errors_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.path }} has returned wrong bytes in the last day."

      - alert: TwillfsBackendIoErrors
        expr: increase(twillfs_backend_io_errors_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.path }} has failed requests in the last day."

      - alert: TwillfsBackendReadOnly
        expr: twillfs_backend_read_only == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The filesystem of backend {{ $labels.path }} is read-only."

      - alert: TwillfsBackendFull
        expr: twillfs_backend_full == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.path }} is full, and is left out."

      - alert: TwillfsBackendSlow
        expr: twillfs_backend_slow == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.path }} is much slower than the others."

      - alert: TwillfsBackendHung
        expr: twillfs_backend_longest_wait_seconds > 60
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.path }} has left a request unanswered for over a minute."

      # A few slow requests are a disk that spins up.
      - alert: TwillfsBackendLatency
        expr: >-
          histogram_quantile(0.9, rate(twillfs_backend_request_duration_seconds_bucket[15m])) > 1
          and increase(twillfs_backend_request_duration_seconds_count[15m]) > 50
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the {{ $labels.operation }}s of backend {{ $labels.path }} take over a second."
