# For `promtool test rules`.
rule_files: [../../../docs/prometheus-rules.yml]
evaluation_interval: 30m
tests:
  - name: the limit
    interval: 30m
    input_series:
      - {series: 'soh_battery_health_ratio{battery="good"}', values: 0.82x4}
      - {series: 'soh_battery_health_high_ratio{battery="good"}', values: 0.86x4}
      - {series: 'soh_battery_end_of_life_ratio{battery="good"}', values: 0.8x4}
      - {series: 'soh_battery_health_ratio{battery="near"}', values: 0.79x4}
      - {series: 'soh_battery_health_high_ratio{battery="near"}', values: 0.81x4}
      - {series: 'soh_battery_end_of_life_ratio{battery="near"}', values: 0.8x4}
      - {series: 'soh_battery_health_ratio{battery="worn"}', values: 0.75x4}
      - {series: 'soh_battery_health_high_ratio{battery="worn"}', values: 0.79x4}
      - {series: 'soh_battery_end_of_life_ratio{battery="worn"}', values: 0.8x4}
    promql_expr_test:
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="BatteryBelowEndOfLife", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{battery="worn"}', value: 1}]
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="BatteryNearEndOfLife", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{battery="near"}', value: 1}]
  - name: faults that last, and those that pass
    interval: 30m
    input_series:
      - {series: 'soh_battery_setup_mistakes{battery="a"}', values: 1x4}
      - {series: 'soh_battery_setup_mistakes{battery="b"}', values: 0x4}
      - {series: 'soh_battery_health_timestamp_seconds{battery="a"}', values: -2600000+0x4}
      - {series: 'soh_battery_health_timestamp_seconds{battery="b"}', values: -2500000+0x4}
      - {series: 'soh_bus_state{source="a", state="failed"}', values: 1x4}
      - {series: 'soh_bus_state{source="b", state="failed"}', values: 0x4}
      - {series: 'soh_bus_state{source="b", state="silent"}', values: 1x4}
      - {series: 'soh_bus_dropped_frames_total{source="a"}', values: 0x3 5}
      - {series: 'soh_bus_dropped_frames_total{source="b"}', values: 7x3 0}
      - {series: 'soh_gateway_problems{gateway="a"}', values: 2x4}
      - {series: 'soh_gateway_problems{gateway="b"}', values: 0x4}
      - {series: 'soh_gateway_broker_connected{gateway="a"}', values: 0x4}
      - {series: 'soh_gateway_broker_connected{gateway="b"}', values: 1x2 0x1}
      - {series: 'soh_gateway_responsive{gateway="a"}', values: 0x4}
      - {series: 'soh_gateway_responsive{gateway="b"}', values: 1x3 0}
    promql_expr_test:
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="BatterySetupMistake", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{battery="a"}', value: 1}]
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="BatteryHealthStale", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{battery="a"}', value: 1}]
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="GatewayBusFailed", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{source="a"}', value: 1}]
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="GatewayDropsFrames", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{source="a"}', value: 1}]
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="GatewayProblem", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{gateway="a"}', value: 1}]
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="GatewayBrokerLost", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{gateway="a"}', value: 1}]
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="GatewayUnresponsive", alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{gateway="a"}', value: 1}]
  - name: vehicles that sleep
    interval: 30m
    input_series:
      - {series: 'soh_battery_open_requests{battery="waiting"}', values: 1x16 _x250 1x133}
      - {series: 'soh_battery_open_requests{battery="new"}', values: 0x16 _x250 1x133}
      - {series: 'soh_battery_open_requests{battery="done"}', values: 1x333 0x66}
      - {series: 'up{job="soh-gateway", instance="gone"}', values: 0x400}
      - {series: 'up{job="soh-gateway", instance="parked"}', values: 1x266 0x133}
    promql_expr_test:
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="BatteryTestWaiting", alertstate="firing"})
        eval_time: 6d
        exp_samples: []
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="BatteryTestWaiting", alertstate="firing"})
        eval_time: 8d
        exp_samples: [{labels: '{battery="waiting"}', value: 1}]
      - expr: count by (battery, source, gateway, instance) (ALERTS{alertname="GatewayDown", alertstate="firing"})
        eval_time: 8d
        exp_samples: [{labels: '{instance="gone"}', value: 1}]
