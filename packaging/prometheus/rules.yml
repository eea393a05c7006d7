# Alert rules for sensors scraped under the job name bgp-inspect.
groups:
  - name: bgp-inspect
    rules:
      # Sensors at both ends of a session see the same fault. Leaving out the instance makes it one alert.
      # A fault that a router only passes on is left to the alert of the session where it came in.
      - alert: BgpFault
        expr: max by (rule, severity, src, dst, scope) (bgp_inspect_alerts_firing{rule!~"blind-.*", derived!="true"}) > 0
        annotations:
          summary: "{{ $labels.rule }} from {{ $labels.src }} to {{ $labels.dst }}"
          description: "See: bgp-inspect explain {{ $labels.rule }}"
          runbook_url: "file:///usr/share/doc/bgp-inspect/docs/alerts.md#{{ $labels.rule }}"

      - alert: BgpSensorBlind
        expr: max by (instance, rule, severity) (bgp_inspect_alerts_firing{rule=~"blind-.*"}) > 0
        annotations:
          summary: "{{ $labels.instance }} may be missing faults: {{ $labels.rule }}"
          runbook_url: "file:///usr/share/doc/bgp-inspect/docs/alerts.md#{{ $labels.rule }}"

      - alert: BgpSensorDown
        expr: up{job="bgp-inspect"} == 0
        for: 2m
        labels:
          severity: error
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      # Any live session sends keepalives, so silence means a wrong interface or a dead mirror.
      - alert: BgpSensorSeesNothing
        expr: increase(bgp_inspect_kernel_bgp_packets_total[10m]) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} sees no BGP packets"

      - alert: BgpSensorSinkFailing
        expr: increase(bgp_inspect_sink_failures_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot deliver to {{ $labels.sink }}"

      # One refusal is enough: the failures above need not go on, and the page is lost all the same.
      - alert: BgpSensorDroppedAlerts
        expr: increase(bgp_inspect_sink_dropped_total[15m]) > 0
        labels:
          severity: error
        annotations:
          summary: "{{ $labels.instance }} had alerts or records refused or dropped by {{ $labels.sink }}"

      - alert: BgpSensorReloadFailed
        expr: bgp_inspect_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refused its configuration, and runs on the old one"
