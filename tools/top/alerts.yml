# Alert rules for Prometheus. They work with the brief form of the metrics too.
groups:
  - name: dualpi2
    rules:
      - alert: Dualpi2Overload
        expr: rate(dualpi2_overload_seconds_total[5m]) > 0.5
        for: 10m
        annotations:
          summary: "{{ $labels.device }} has traffic that does not slow down"
      - alert: Dualpi2NodeFull
        expr: sum without (queue) (rate(dualpi2_node_forwarded_bytes_total[5m])) / dualpi2_node_limit_bytes_per_second > 0.9
        for: 1h
        annotations:
          summary: "{{ $labels.node }} has been full for an hour, {{ $labels.direction }}"
      - alert: Dualpi2L4sWaits
        expr: >-
          rate(dualpi2_node_delay_seconds_total{queue="l"}[5m])
          / (rate(dualpi2_node_forwarded_packets_total{queue="l"}[5m]) > 10) > 0.005
        for: 15m
        annotations:
          summary: "L4S waits over 5 ms below {{ $labels.node }}, {{ $labels.direction }}"
      - alert: Dualpi2UnlistedTraffic
        expr: 8 * rate(dualpi2_subscriber_bytes_total{subscriber="",name="default"}[5m]) > 1e7
        for: 15m
        annotations:
          summary: "Over 10 Mb/s on {{ $labels.device }} belongs to no subscriber; dualpi2-top shows the addresses"
