# Give each chain a Prometheus job of its own: the rules take the processes of a job together.
groups:
  - name: shipgraph
    rules:
      - alert: ShipgraphLagging
        expr: max by (job) (indexer_lag_blocks) > 100
        for: 5m
        labels: { severity: warning }
        annotations: { summary: The indexer is more than 100 blocks behind. }
      - alert: ShipgraphErrors
        expr: sum by (job) (increase(indexer_errors_total[5m])) > 5
        for: 5m
        labels: { severity: warning }
        annotations: { summary: The indexer keeps meeting errors. Its log names them. }
      - alert: ShipgraphStuck
        expr: max by (job) (changes(indexer_last_block[3m])) == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: No block has been stored for five minutes. }
      - alert: ShipgraphGap
        expr: max by (job) (indexer_gap_blocks{reason!="skipped"}) > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: A gap has lasted for half an hour. See shipgraph status. }
      - alert: ShipgraphOnBackup
        expr: max by (job) (indexer_on_backup) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: A backup endpoint is in use. }
      - alert: ShipgraphPostgresDown
        expr: min by (job) (postgres_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: A process cannot reach Postgres. }
      - alert: ShipgraphDown
        expr: max by (job) (max_over_time(postgres_up[1d])) unless max by (job) (postgres_up)
        for: 1m
        labels: { severity: critical }
        annotations: { summary: No process answers for its metrics. }
      # A problem has lasted already when it is counted, so these two do not wait.
      - alert: ShipgraphFailing
        expr: max by (job) (indexer_problems{level="error"}) > 0
        labels: { severity: critical }
        annotations: { summary: Indexing keeps failing. /v2/health has the cause and what to do. }
      - alert: ShipgraphProblem
        expr: max by (job) (indexer_problems{level="warning"}) > 0
        labels: { severity: warning }
        annotations: { summary: A task keeps failing. /v2/health has the cause and what to do. }
      - alert: ShipgraphConsumerLagging
        expr: max by (job, consumer) (indexer_consumer_lag_blocks{running="true"}) > 100
        for: 5m
        labels: { severity: warning }
        annotations: { summary: A consumer is more than 100 blocks behind. }
      - alert: ShipgraphWorkerDown
        expr: min by (job, worker) (citus_worker_up) == 0 and max by (job, worker) (citus_worker_shards) > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: A Citus worker is down. History can be neither read nor written. }
