# Alert rules for Prometheus, which is to scrape each daemon's `monitor` address in a job named "tapestead".
groups:
  - name: tapestead
    rules:
      - alert: TapesteadFilesLost
        expr: tapestead_lost_files > 0
        for: 0m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} files have no good copy. `tapestead status --lost` names them."
      - alert: TapesteadDaemonDown
        expr: up{job="tapestead"} == 0 or tapestead_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is down or not ready. Run `tapestead doctor` there."
      - alert: TapesteadUnderReplicated
        expr: tapestead_under_replicated_files > 0 and min_over_time(tapestead_under_replicated_files[1d]) >= tapestead_under_replicated_files offset 1d
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Files have lacked a copy for a day, and are no fewer. See `tapestead status`."
      - alert: TapesteadRuleStuck
        expr: tapestead_rules{state=~"stuck|suspended"} > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} rules are {{ $labels.state }}. `tapestead explain` says why."
      - alert: TapesteadSiteOffline
        expr: tapestead_site_online == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} is offline."
      - alert: TapesteadSiteFull
        expr: tapestead_site_free_bytes < 0.1 * (tapestead_site_free_bytes + tapestead_site_bytes) and tapestead_site_online == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} has less than a tenth of its room left."
      - alert: TapesteadAuditOverdue
        expr: tapestead_site_overdue_copies > 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} has copies that were not read within its period."
      - alert: TapesteadDriveDown
        expr: tapestead_drive_up == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Drive {{ $labels.drive }} is down. `tapestead drive ls` says why."
      - alert: TapesteadOperatorNeeded
        expr: tapestead_operator_requests > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The archive asks for a person. See `tapestead status`."
      - alert: TapesteadWorkerFailing
        expr: tapestead_worker_failing > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.worker }} keeps failing on {{ $labels.instance }}."
      - alert: TapesteadPeerLagging
        expr: tapestead_peer_lag_seconds > 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Changes have waited over an hour ({{ $labels.peer }}, {{ $labels.direction }})."
