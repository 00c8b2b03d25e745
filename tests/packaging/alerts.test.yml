rule_files: [../../deploy/alerts.yml]

tests:
  - name: a gateway stops answering
    interval: 1m
    input_series:
      - series: 'up{job="flowgate",instance="a"}'
        values: 1 0 0
      - series: 'up{job="other",instance="b"}'
        values: 0 0 0
    alert_rule_test:
      - alertname: FlowgateDown
        eval_time: 1m
        exp_alerts: []
      - alertname: FlowgateDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: flowgate, instance: a }
            exp_annotations: { summary: "a does not answer" }

  - name: a closed port hides its instruments, but not those of another gateway
    interval: 1m
    input_series:
      - series: 'flowgate_bus_open{instance="a",bus="rack"}'
        values: 0 0
      - series: 'flowgate_bus_open{instance="b",bus="rack"}'
        values: 1 1
      - series: 'flowgate_device_up{instance="a",bus="rack",device="argon"}'
        values: 0 0
      - series: 'flowgate_device_up{instance="b",bus="rack",device="neon"}'
        values: 0 0
      - series: 'flowgate_device_up{instance="b",bus="rack",device="air"}'
        values: 1 1
    alert_rule_test:
      - alertname: FlowgatePortClosed
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, bus: rack }
            exp_annotations: { summary: "The port of line rack is closed" }
      - alertname: FlowgateInstrumentOffline
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, instance: b, bus: rack, device: neon }
            exp_annotations: { summary: "neon does not answer" }

  - name: alarms
    interval: 1m
    input_series:
      - series: 'flowgate_device_alarm{device="argon",alarm="failure"}'
        values: 1 1
      - series: 'flowgate_device_alarm{device="argon",alarm="failsafe"}'
        values: 0 0
      - series: 'flowgate_device_alarm{device="neon",alarm="failsafe"}'
        values: 0 1
      - series: 'flowgate_device_alarm{device="neon",alarm="low_flow"}'
        values: 1 1
    alert_rule_test:
      - alertname: FlowgateInstrumentFailure
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, device: argon, alarm: failure }
            exp_annotations: { summary: "argon reports a failure" }
      - alertname: FlowgateFailsafe
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, device: neon, alarm: failsafe }
            exp_annotations: { summary: "The failsafe of neon has tripped" }

  - name: another instrument takes an address
    interval: 1m
    input_series:
      - series: 'flowgate_device_wrong_instrument{device="argon"}'
        values: 0 1
    alert_rule_test:
      - alertname: FlowgateWrongInstrument
        eval_time: 0m
        exp_alerts: []
      - alertname: FlowgateWrongInstrument
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, device: argon }
            exp_annotations: { summary: "argon is not the expected instrument" }

  - name: a client's own mistakes are no alert
    interval: 1m
    input_series:
      - series: 'flowgate_writes_total{outcome="unconfirmed"}'
        values: 0 1x10
      - series: 'flowgate_writes_total{outcome="out_of_range"}'
        values: 0+1x10
    alert_rule_test:
      - alertname: FlowgateWritesFail
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, outcome: unconfirmed }
            exp_annotations: { summary: "Writes have ended as unconfirmed" }
      - alertname: FlowgateWritesFail
        eval_time: 10m
        exp_alerts: []

  - name: noise
    interval: 1m
    input_series:
      - series: 'flowgate_bus_exchanges_total{bus="rack",outcome="answered"}'
        values: 0+950x15
      - series: 'flowgate_bus_exchanges_total{bus="rack",outcome="corrupt"}'
        values: 0+50x15
      - series: 'flowgate_bus_exchanges_total{bus="lab",outcome="answered"}'
        values: 0+999x15
      - series: 'flowgate_bus_exchanges_total{bus="lab",outcome="corrupt"}'
        values: 0+1x15
    alert_rule_test:
      - alertname: FlowgateLineNoisy
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, bus: rack }
            exp_annotations: { summary: "5% of the replies on line rack are corrupt" }

  - name: a full line is overloaded only if it misses polls
    interval: 1m
    input_series:
      - series: 'flowgate_bus_load_ratio{bus="rack"}'
        values: 1x15
      - series: 'flowgate_bus_missed_polls_total{bus="rack"}'
        values: 0+600x15
      - series: 'flowgate_bus_load_ratio{bus="lab"}'
        values: 1x15
      - series: 'flowgate_bus_missed_polls_total{bus="lab"}'
        values: 0x15
    alert_rule_test:
      - alertname: FlowgateLineOverloaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, bus: rack }
            exp_annotations: { summary: "Line rack cannot carry its polls" }

  - name: a panic
    interval: 1m
    input_series:
      - series: 'flowgate_bus_panics_total{bus="rack"}'
        values: 0 0 1
    alert_rule_test:
      - alertname: FlowgateLinePanicked
        eval_time: 1m
        exp_alerts: []
      - alertname: FlowgateLinePanicked
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, bus: rack }
            exp_annotations: { summary: "The task of line rack has panicked and restarted" }

  - name: an outage outlasts the attempts at each broker, and then the buffer
    interval: 1m
    input_series:
      - series: 'flowgate_broker_connected{instance="a",broker="one"}'
        values: 1 0 0 0 stale
      - series: 'flowgate_broker_connected{instance="a",broker="two"}'
        values: _ _ _ _ 0 0 0
      - series: 'flowgate_broker_dropped_samples_total{instance="a"}'
        values: 0x5 70
      - series: 'flowgate_broker_store_errors_total{instance="b"}'
        values: 0x5 1
    alert_rule_test:
      - alertname: FlowgateBrokerAway
        eval_time: 5m
        exp_alerts: []
      - alertname: FlowgateBrokerAway
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a has no connection to a broker" }
      - alertname: FlowgateSamplesLost
        eval_time: 5m
        exp_alerts: []
      - alertname: FlowgateSamplesLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The MQTT buffer of a is full or cannot be written" }
          - exp_labels: { severity: warning, instance: b }
            exp_annotations: { summary: "The MQTT buffer of b is full or cannot be written" }
