# Example alerts for nodes that Prometheus scrapes under the job "concentrator".
groups:
  - name: concentrator
    rules:
      - alert: ConcentratorUnreachable
        expr: up{job="concentrator"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: ConcentratorBufferUnwritable
        expr: concentrator_buffer_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its buffer; check the storage."
      - alert: ConcentratorEvicting
        expr: increase(concentrator_upstream_evicted_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is losing readings for {{ $labels.upstream }} from its buffer."
      - alert: ConcentratorUpstreamDown
        expr: concentrator_upstream_up == 0 unless concentrator_upstream_resting == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.upstream }}; readings wait in the buffer."
      - alert: ConcentratorFallingBehind
        expr: >-
          concentrator_upstream_backlog_age_seconds > 3600
          and delta(concentrator_upstream_backlog_readings[30m]) > 0
          and concentrator_upstream_up == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sends to {{ $labels.upstream }} more slowly than readings come; raise its rate."
      - alert: ConcentratorDropping
        expr: increase(concentrator_faults_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops messages; 'concentrator status' says why."
      - alert: ConcentratorMetersSilent
        expr: concentrator_meters_silent > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has silent meters; 'concentrator meters' lists them."
      - alert: ConcentratorReloadFailed
        expr: concentrator_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its config file; 'concentrator status' says why."
      - alert: ConcentratorBacklogStranded
        expr: concentrator_removed_backlog_readings > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps readings for an upstream that is no longer in its config."
