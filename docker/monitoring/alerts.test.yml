# Each alert fires for the job `bad` once its time is up, and never for `good`.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'indexer_lag_blocks{job="bad"}', values: 101+0x60 }
      - { series: 'indexer_lag_blocks{job="good"}', values: 100+0x60 }
    alert_rule_test:
      - { alertname: ShipgraphLagging, eval_time: 4m, exp_alerts: [] }
      - alertname: ShipgraphLagging
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: The indexer is more than 100 blocks behind. }
  - interval: 1m
    input_series:
      - { series: 'indexer_errors_total{job="bad", source="ship"}', values: 0+10x60 }
      - { series: 'indexer_errors_total{job="good", source="ship"}', values: 3+0x60 }
    alert_rule_test:
      - { alertname: ShipgraphErrors, eval_time: 5m, exp_alerts: [] }
      - alertname: ShipgraphErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: The indexer keeps meeting errors. Its log names them. }
  - interval: 1m
    input_series:
      - { series: 'indexer_last_block{job="bad"}', values: 7+0x60 }
      - { series: 'indexer_last_block{job="good"}', values: 7+120x60 }
    alert_rule_test:
      - { alertname: ShipgraphStuck, eval_time: 1m, exp_alerts: [] }
      - alertname: ShipgraphStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: No block has been stored for five minutes. }
  - interval: 1m
    input_series:
      - { series: 'indexer_gap_blocks{job="bad", reason="missing"}', values: 9+0x60 }
      - { series: 'indexer_gap_blocks{job="good", reason="missing"}', values: 0+0x60 }
    alert_rule_test:
      - { alertname: ShipgraphGap, eval_time: 29m, exp_alerts: [] }
      - alertname: ShipgraphGap
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: A gap has lasted for half an hour. See shipgraph status. }
  - interval: 1m
    input_series:
      - { series: 'indexer_on_backup{job="bad", service="ship"}', values: 1+0x60 }
      - { series: 'indexer_on_backup{job="good", service="ship"}', values: 0+0x60 }
    alert_rule_test:
      - { alertname: ShipgraphOnBackup, eval_time: 4m, exp_alerts: [] }
      - alertname: ShipgraphOnBackup
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: A backup endpoint is in use. }
  - interval: 1m
    input_series:
      - { series: 'postgres_up{job="bad"}', values: 0+0x60 }
      - { series: 'postgres_up{job="good"}', values: 1+0x60 }
    alert_rule_test:
      - { alertname: ShipgraphPostgresDown, eval_time: 0m, exp_alerts: [] }
      - alertname: ShipgraphPostgresDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: A process cannot reach Postgres. }
  - interval: 1m
    input_series:
      - { series: 'postgres_up{job="bad"}', values: 1 stale }
      - { series: 'postgres_up{job="good"}', values: 1+0x60 }
    alert_rule_test:
      - { alertname: ShipgraphDown, eval_time: 1m, exp_alerts: [] }
      - alertname: ShipgraphDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: No process answers for its metrics. }
  - interval: 1m
    input_series:
      - { series: 'indexer_problems{job="bad", level="error"}', values: 0 1 0 }
      - { series: 'indexer_problems{job="good", level="error"}', values: 0 0 0 }
      - { series: 'indexer_problems{job="good", level="warning"}', values: 1 1 1 }
    alert_rule_test:
      - { alertname: ShipgraphFailing, eval_time: 0m, exp_alerts: [] }
      - alertname: ShipgraphFailing
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: Indexing keeps failing. /v2/health has the cause and what to do. }
      - { alertname: ShipgraphFailing, eval_time: 2m, exp_alerts: [] }
  - interval: 1m
    input_series:
      - { series: 'indexer_problems{job="bad", level="warning"}', values: 0 1 0 }
      - { series: 'indexer_problems{job="good", level="warning"}', values: 0 0 0 }
      - { series: 'indexer_problems{job="good", level="error"}', values: 1 1 1 }
    alert_rule_test:
      - { alertname: ShipgraphProblem, eval_time: 0m, exp_alerts: [] }
      - alertname: ShipgraphProblem
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: A task keeps failing. /v2/health has the cause and what to do. }
      - { alertname: ShipgraphProblem, eval_time: 2m, exp_alerts: [] }
  - interval: 1m
    input_series:
      - { series: 'indexer_consumer_lag_blocks{job="bad", consumer="nats", running="true"}', values: 101+0x60 }
      - { series: 'indexer_consumer_lag_blocks{job="good", consumer="nats", running="true"}', values: 100+0x60 }
      - { series: 'indexer_consumer_lag_blocks{job="good", consumer="plugin old", running="false"}', values: 900+0x60 }
    alert_rule_test:
      - { alertname: ShipgraphConsumerLagging, eval_time: 4m, exp_alerts: [] }
      - alertname: ShipgraphConsumerLagging
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: bad, consumer: nats, severity: warning }
            exp_annotations: { summary: A consumer is more than 100 blocks behind. }
  - interval: 1m
    input_series:
      - { series: 'citus_worker_up{job="bad", worker="one:5432"}', values: 0 0 1 }
      - { series: 'citus_worker_up{job="bad", worker="two:5432"}', values: 1 1 1 }
      - { series: 'citus_worker_up{job="bad", worker="spare:5432"}', values: 0 0 0 }
      - { series: 'citus_worker_shards{job="bad", worker="one:5432"}', values: 3 3 3 }
      - { series: 'citus_worker_shards{job="bad", worker="two:5432"}', values: 3 3 3 }
      - { series: 'citus_worker_shards{job="bad", worker="spare:5432"}', values: 0 0 0 }
    alert_rule_test:
      - { alertname: ShipgraphWorkerDown, eval_time: 0m, exp_alerts: [] }
      - alertname: ShipgraphWorkerDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: bad, worker: "one:5432", severity: critical }
            exp_annotations: { summary: A Citus worker is down. History can be neither read nor written. }
      - { alertname: ShipgraphWorkerDown, eval_time: 2m, exp_alerts: [] }
