groups:
  - name: shipgraph
    rules:
      - alert: ShipgraphLagging
        expr: max(indexer_lag_blocks) > 100
        for: 5m
        annotations: { summary: The indexer is more than 100 blocks behind. }
      - alert: ShipgraphErrors
        expr: sum(increase(indexer_errors_total[5m])) > 5
        for: 5m
        annotations: { summary: The indexer keeps meeting errors. }
      - alert: ShipgraphStuck
        expr: max(changes(indexer_last_block[3m])) == 0
        for: 2m
        annotations: { summary: No block has been stored for five minutes. }
      - alert: ShipgraphGap
        expr: max(indexer_gap_blocks{reason!="skipped"}) > 0
        for: 30m
        annotations: { summary: A gap has lasted for half an hour. }
      - alert: ShipgraphOnBackup
        expr: max(indexer_on_backup) > 0
        for: 5m
        annotations: { summary: A backup endpoint is in use. }
