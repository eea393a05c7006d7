rule_files: [rules.yml]
evaluation_interval: 1m
tests:
  - name: two sensors that see one leak raise one alert, and blindness is kept apart
    interval: 1m
    input_series:
      - series: bgp_inspect_alerts_firing{instance="a",rule="as-set",severity="error",src="192.0.2.1",dst="192.0.2.2"}
        values: 1 1 stale
      - series: bgp_inspect_alerts_firing{instance="b",rule="as-set",severity="error",src="192.0.2.1",dst="192.0.2.2"}
        values: 1 1 stale
      - series: bgp_inspect_alerts_firing{instance="b",rule="blind-gaps",severity="warning"}
        values: 1 1 stale
    alert_rule_test:
      - eval_time: 1m
        alertname: BgpFault
        exp_alerts:
          - exp_labels: {rule: as-set, severity: error, src: 192.0.2.1, dst: 192.0.2.2}
            exp_annotations:
              summary: as-set from 192.0.2.1 to 192.0.2.2
              description: "See: bgp-inspect explain as-set"
              runbook_url: "file:///usr/share/doc/bgp-inspect/docs/alerts.md#as-set"
      - eval_time: 1m
        alertname: BgpSensorBlind
        exp_alerts:
          - exp_labels: {instance: b, rule: blind-gaps, severity: warning}
            exp_annotations:
              summary: "b may be missing faults: blind-gaps"
              runbook_url: "file:///usr/share/doc/bgp-inspect/docs/alerts.md#blind-gaps"
      - {eval_time: 3m, alertname: BgpFault, exp_alerts: []}

  - name: a sensor that is down, sees nothing or cannot deliver, beside a healthy one
    interval: 1m
    input_series:
      - {series: 'up{job="bgp-inspect",instance="a"}', values: 0+0x20}
      - {series: 'up{job="bgp-inspect",instance="b"}', values: 1+0x20}
      - {series: 'bgp_inspect_kernel_bgp_packets_total{instance="a"}', values: 7+0x20}
      - {series: 'bgp_inspect_kernel_bgp_packets_total{instance="b"}', values: 7+2x20}
      - {series: 'bgp_inspect_sink_failures_total{instance="a",sink="journald"}', values: 0+1x20}
      - {series: 'bgp_inspect_sink_failures_total{instance="b",sink="journald"}', values: 0 1+0x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: BgpSensorDown
        exp_alerts:
          - exp_labels: {instance: a, job: bgp-inspect, severity: error}
            exp_annotations: {summary: a does not answer}
      - eval_time: 15m
        alertname: BgpSensorSeesNothing
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: a sees no BGP packets}
      - eval_time: 15m
        alertname: BgpSensorSinkFailing
        exp_alerts:
          - exp_labels: {instance: a, sink: journald, severity: warning}
            exp_annotations: {summary: a cannot deliver to journald}

  - name: one refused page and a failed reload, beside a sensor whose reload was mended
    interval: 1m
    input_series:
      - {series: 'bgp_inspect_sink_dropped_total{instance="a",sink="slack"}', values: 0 0 1+0x30}
      - {series: 'bgp_inspect_sink_dropped_total{instance="b",sink="slack"}', values: 0+0x32}
      - {series: 'bgp_inspect_alerts_firing{instance="a",rule="blind-sink",severity="error"}', values: _ _ 1+0x30}
      - {series: 'bgp_inspect_last_reload_successful{instance="a"}', values: 1 0+0x30}
      - {series: 'bgp_inspect_last_reload_successful{instance="b"}', values: 1 0 0 1+0x30}
    alert_rule_test:
      - eval_time: 3m
        alertname: BgpSensorDroppedAlerts
        exp_alerts:
          - exp_labels: {instance: a, sink: slack, severity: error}
            exp_annotations: {summary: a had alerts or records refused or dropped by slack}
      - {eval_time: 25m, alertname: BgpSensorDroppedAlerts, exp_alerts: []}
      - eval_time: 25m
        alertname: BgpSensorBlind
        exp_alerts:
          - exp_labels: {instance: a, rule: blind-sink, severity: error}
            exp_annotations:
              summary: "a may be missing faults: blind-sink"
              runbook_url: "file:///usr/share/doc/bgp-inspect/docs/alerts.md#blind-sink"
      - eval_time: 10m
        alertname: BgpSensorReloadFailed
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a refused its configuration, and runs on the old one"}
