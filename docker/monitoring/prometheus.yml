global: { scrape_interval: 15s, evaluation_interval: 5s }
rule_files: [alerts.yml]
scrape_configs:
  - job_name: shipgraph
    # Every container of each service; the last two exist only with the split overlay.
    dns_sd_configs: [{ names: [shipgraph, indexer, janitor], type: A, port: 3333 }]
