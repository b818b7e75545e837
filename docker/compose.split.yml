# An overlay that gives each role its own container. `--scale janitor=3` adds janitors.
services:
  shipgraph:
    command: [shipgraph, start, --only, api]
  indexer:
    extends: { file: compose.yml, service: shipgraph }
    command: [shipgraph, start, --only, indexer]
    ports: !reset []
  janitor:
    extends: { file: compose.yml, service: shipgraph }
    command: [shipgraph, start, --only, janitor]
    ports: !reset []
