# An overlay that gives each role its own container. `--scale janitor=3` adds janitors.
services:
  shipgraph:
    command: [shipgraph, start, --only, api]

  # The service shipgraph again, but for its port, which `extends` would publish a second time.
  indexer: &worker
    command: [shipgraph, start, --only, indexer]
    build: { context: .., dockerfile: docker/Dockerfile }
    init: true
    restart: unless-stopped
    stop_grace_period: 45s
    logging: { driver: local }
    depends_on:
      postgres: { condition: service_healthy }
    env_file: [../.env]
    environment:
      PG_DATABASE_URL: ${PG_DATABASE_URL:-${DATABASE_URL:-postgres://${POSTGRES_USER:-shipgraph}@postgres:5432/${POSTGRES_DB:-shipgraph}}}
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      ADMIN_SECRET: ${ADMIN_SECRET:?set ADMIN_SECRET in .env}
      HOST: 0.0.0.0
      PORT: "3333"
      MAPPINGS_DIR: /app/mappings
    volumes:
      - ../${MAPPINGS_DIR:-mappings}:/app/mappings:ro
      - ../plugins:/app/plugins:ro
      - ../examples:/app/examples:ro
      - reports:/app/.repair
    extra_hosts: ["host.docker.internal:host-gateway"]

  janitor:
    <<: *worker
    command: [shipgraph, start, --only, janitor]
