# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - name: an outage alerts, and a rest does not
    interval: 1m
    input_series:
      - {series: 'concentrator_upstream_up{instance="shed", upstream="parent"}', values: 1x4 0x30}
      - {series: 'concentrator_upstream_resting{instance="shed", upstream="parent"}', values: 0x35}
      - {series: 'concentrator_upstream_up{instance="shed", upstream="nightly"}', values: 0x35}
      - {series: 'concentrator_upstream_resting{instance="shed", upstream="nightly"}', values: 1x35}
    alert_rule_test:
      - {eval_time: 19m, alertname: ConcentratorUpstreamDown}
      - eval_time: 21m
        alertname: ConcentratorUpstreamDown
        exp_alerts:
          - exp_labels: {severity: warning, instance: shed, upstream: parent}
            exp_annotations: {summary: shed cannot reach parent; readings wait in the buffer.}

  - name: an eviction alerts at once, and clears
    interval: 1m
    input_series:
      - {series: 'concentrator_upstream_evicted_total{instance="shed", upstream="parent"}', values: 0x4 70x30}
    alert_rule_test:
      - {eval_time: 4m, alertname: ConcentratorEvicting}
      - eval_time: 5m
        alertname: ConcentratorEvicting
        exp_alerts:
          - exp_labels: {severity: critical, instance: shed, upstream: parent}
            exp_annotations: {summary: shed is losing readings for parent from its buffer.}
      - {eval_time: 20m, alertname: ConcentratorEvicting}

  - name: an old backlog alerts only while it grows
    interval: 1m
    input_series:
      - {series: 'concentrator_upstream_up{instance="shed", upstream="slow"}', values: 1x60}
      - {series: 'concentrator_upstream_backlog_age_seconds{instance="shed", upstream="slow"}', values: 7200x60}
      - {series: 'concentrator_upstream_backlog_readings{instance="shed", upstream="slow"}', values: 9000+10x60}
      - {series: 'concentrator_upstream_up{instance="shed", upstream="draining"}', values: 1x60}
      - {series: 'concentrator_upstream_backlog_age_seconds{instance="shed", upstream="draining"}', values: 7200x60}
      - {series: 'concentrator_upstream_backlog_readings{instance="shed", upstream="draining"}', values: 9000-10x60}
    alert_rule_test:
      - eval_time: 45m
        alertname: ConcentratorFallingBehind
        exp_alerts:
          - exp_labels: {severity: warning, instance: shed, upstream: slow}
            exp_annotations: {summary: shed sends to slow more slowly than readings come; raise its rate.}
