# For `promtool test rules`: each alert fires for the series on `bad`, and not for the one on `good`.
rule_files: [../alerts.yml]
tests:
  - input_series:
      - {series: 'dualpi2_overload_seconds_total{device="bad"}', values: 0+40x90}
      - {series: 'dualpi2_overload_seconds_total{device="good"}', values: 0+20x90}
      - {series: 'dualpi2_node_limit_bytes_per_second{device="bad"}', values: 100x90}
      - {series: 'dualpi2_node_limit_bytes_per_second{device="good"}', values: 100x90}
      - {series: 'dualpi2_node_forwarded_bytes_total{device="bad",queue="l"}', values: 0+3000x90}
      - {series: 'dualpi2_node_forwarded_bytes_total{device="bad",queue="c"}', values: 0+2900x90}
      - {series: 'dualpi2_node_forwarded_bytes_total{device="good",queue="c"}', values: 0+5000x90}
      - {series: 'dualpi2_node_forwarded_packets_total{device="bad",queue="l"}', values: 0+1000x90}
      - {series: 'dualpi2_node_forwarded_packets_total{device="good",queue="l"}', values: 0+1000x90}
      - {series: 'dualpi2_node_delay_seconds_total{device="bad",queue="l"}', values: 0+6x90}
      - {series: 'dualpi2_node_delay_seconds_total{device="good",queue="l"}', values: 0+1x90}
      - {series: 'dualpi2_subscriber_bytes_total{device="bad",subscriber="",name="default"}', values: 0+80000000x90}
      - {series: 'dualpi2_subscriber_bytes_total{device="good",subscriber="7",name="default"}', values: 0+80000000x90}
    promql_expr_test:
      - expr: count by (device) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples: [{labels: '{device="bad"}', value: 4}]
