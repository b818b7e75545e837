rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series: [{ series: "indexer_lag_blocks", values: 101+0x60 }]
    alert_rule_test:
      [
        {
          eval_time: 40m,
          alertname: ShipgraphLagging,
          exp_alerts: [{ exp_annotations: { summary: The indexer is more than 100 blocks behind. } }],
        },
      ]
  - interval: 1m
    input_series: [{ series: "indexer_lag_blocks", values: 100+0x60 }]
    alert_rule_test: [{ eval_time: 40m, alertname: ShipgraphLagging, exp_alerts: [] }]
  - interval: 1m
    input_series: [{ series: 'indexer_errors_total{source="ship"}', values: 0+10x60 }]
    alert_rule_test:
      [
        {
          eval_time: 40m,
          alertname: ShipgraphErrors,
          exp_alerts: [{ exp_annotations: { summary: The indexer keeps meeting errors. } }],
        },
      ]
  - interval: 1m
    input_series: [{ series: 'indexer_errors_total{source="ship"}', values: 3+0x60 }]
    alert_rule_test: [{ eval_time: 40m, alertname: ShipgraphErrors, exp_alerts: [] }]
  - interval: 1m
    input_series: [{ series: "indexer_last_block", values: 7+0x60 }]
    alert_rule_test:
      [
        {
          eval_time: 40m,
          alertname: ShipgraphStuck,
          exp_alerts: [{ exp_annotations: { summary: No block has been stored for five minutes. } }],
        },
      ]
  - interval: 1m
    input_series: [{ series: "indexer_last_block", values: 7+120x60 }]
    alert_rule_test: [{ eval_time: 40m, alertname: ShipgraphStuck, exp_alerts: [] }]
  - interval: 1m
    input_series: [{ series: 'indexer_gap_blocks{reason="missing"}', values: 9+0x60 }]
    alert_rule_test:
      [
        {
          eval_time: 40m,
          alertname: ShipgraphGap,
          exp_alerts: [{ exp_annotations: { summary: A gap has lasted for half an hour. } }],
        },
      ]
  - interval: 1m
    input_series: [{ series: 'indexer_gap_blocks{reason="missing"}', values: 0+0x60 }]
    alert_rule_test: [{ eval_time: 40m, alertname: ShipgraphGap, exp_alerts: [] }]
  - interval: 1m
    input_series: [{ series: 'indexer_on_backup{service="ship"}', values: 1+0x60 }]
    alert_rule_test:
      [
        {
          eval_time: 40m,
          alertname: ShipgraphOnBackup,
          exp_alerts: [{ exp_annotations: { summary: A backup endpoint is in use. } }],
        },
      ]
  - interval: 1m
    input_series: [{ series: 'indexer_on_backup{service="ship"}', values: 0+0x60 }]
    alert_rule_test: [{ eval_time: 40m, alertname: ShipgraphOnBackup, exp_alerts: [] }]
