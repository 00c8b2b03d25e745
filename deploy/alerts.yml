# Prometheus alert rules. The first expects the scrape job to be called `flowgate`.
groups:
  - name: flowgate
    rules:
      - alert: FlowgateDown
        expr: up{job="flowgate"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: FlowgatePortClosed
        expr: flowgate_bus_open == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The port of line {{ $labels.bus }} is closed"

      # A closed port raises one alert, not one for each instrument.
      - alert: FlowgateInstrumentOffline
        expr: flowgate_device_up == 0 unless on (job, instance, bus) flowgate_bus_open == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.device }} does not answer"

      - alert: FlowgateInstrumentFailure
        expr: flowgate_device_alarm{alarm="failure"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.device }} reports a failure"

      - alert: FlowgateWrongInstrument
        expr: flowgate_device_wrong_instrument == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.device }} is not the expected instrument"

      - alert: FlowgateFailsafe
        expr: flowgate_device_alarm{alarm="failsafe"} == 1
        labels: { severity: critical }
        annotations:
          summary: "The failsafe of {{ $labels.device }} has tripped"

      - alert: FlowgateWritesFail
        expr: increase(flowgate_writes_total{outcome=~"unconfirmed|expired|busy"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Writes have ended as {{ $labels.outcome }}"

      - alert: FlowgateLineNoisy
        expr: >
          rate(flowgate_bus_exchanges_total{outcome="corrupt"}[5m])
          / ignoring (outcome) sum without (outcome) (rate(flowgate_bus_exchanges_total[5m])) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the replies on line {{ $labels.bus }} are corrupt"

      # Load alone says nothing: `poll = "0ms"` fills a line on purpose.
      - alert: FlowgateLineOverloaded
        expr: rate(flowgate_bus_missed_polls_total[5m]) > 0.5 and flowgate_bus_load_ratio > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Line {{ $labels.bus }} cannot carry its polls"

      - alert: FlowgateLinePanicked
        expr: increase(flowgate_bus_panics_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The task of line {{ $labels.bus }} has panicked and restarted"

      - alert: FlowgateBrokerAway
        expr: max without (broker) (flowgate_broker_connected) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no connection to a broker"

      - alert: FlowgateSamplesLost
        expr: >
          increase(flowgate_broker_dropped_samples_total[10m]) > 0
          or increase(flowgate_broker_store_errors_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The MQTT buffer of {{ $labels.instance }} is full or cannot be written"
