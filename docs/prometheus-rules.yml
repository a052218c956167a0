# Alert rules for Prometheus. They expect the gateways in a job named soh-gateway.
groups:
  - name: soh-gateway
    rules:
      - alert: BatteryBelowEndOfLife
        expr: soh_battery_health_high_ratio < soh_battery_end_of_life_ratio
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gateway }}/{{ $labels.battery }}: the whole interval is under the end-of-life limit"
      - alert: BatteryNearEndOfLife
        expr: >-
          soh_battery_health_ratio < soh_battery_end_of_life_ratio
          and soh_battery_health_high_ratio >= soh_battery_end_of_life_ratio
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.gateway }}/{{ $labels.battery }}: SOH is probably under the limit; a test would tell"
      - alert: BatteryTestWaiting
        # The range lets a vehicle sleep in between, which `for` would not.
        expr: >-
          last_over_time(soh_battery_open_requests[2d]) == 1
          and min_over_time(soh_battery_open_requests[7d]) == 1
          and last_over_time(soh_battery_open_requests[2d] offset 7d) == 1
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.gateway }}/{{ $labels.battery }}: a capacity test has been asked for a week"
      - alert: BatteryHealthStale
        expr: time() - soh_battery_health_timestamp_seconds > 30 * 86400
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.gateway }}/{{ $labels.battery }}: no charge or test for 30 days"
      - alert: BatterySetupMistake
        expr: soh_battery_setup_mistakes > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gateway }}/{{ $labels.battery }}: a setting does not fit the data"
      - alert: GatewayBusFailed
        expr: soh_bus_state{state="failed"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gateway }}/{{ $labels.source }}: the CAN interface cannot be read"
      - alert: GatewayDropsFrames
        expr: increase(soh_bus_dropped_frames_total[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.gateway }}/{{ $labels.source }}: frames were lost"
      - alert: GatewayProblem
        expr: soh_gateway_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gateway }}: see soh-gateway status"
      - alert: GatewayBrokerLost
        expr: soh_gateway_broker_connected == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gateway }}: no broker for an hour"
      - alert: GatewayUnresponsive
        expr: soh_gateway_responsive == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gateway }}: the main loop has not answered for 30 minutes"
      - alert: GatewayDown
        # Long enough for a vehicle that is switched off over a weekend.
        expr: up{job="soh-gateway"} == 0
        for: 3d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: no scrape has worked for 3 days"
