# Run it from the root, so that it reads the .env there: npm run docker:up
name: shipgraph

services:
  postgres:
    image: postgres:18
    restart: unless-stopped
    stop_grace_period: 2m
    shm_size: 1gb
    command: [postgres, -c, shared_buffers=1GB, -c, max_wal_size=8GB, -c, checkpoint_timeout=15min]
    environment:
      POSTGRES_USER: ${POSTGRES_USER:-shipgraph}
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      POSTGRES_DB: ${POSTGRES_DB:-shipgraph}
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      test: [CMD-SHELL, 'pg_isready -h 127.0.0.1 -U "$$POSTGRES_USER" -d "$$POSTGRES_DB"']
      interval: 5s
      retries: 30

  shipgraph:
    build: { context: .., dockerfile: docker/Dockerfile }
    init: true
    restart: unless-stopped
    stop_grace_period: 45s
    logging: { driver: local }
    depends_on:
      postgres: { condition: service_healthy }
    env_file: [../.env]
    environment:
      # Your own Postgres if .env names one, else the one above, whose password goes by itself and needs no escaping.
      PG_DATABASE_URL: ${PG_DATABASE_URL:-${DATABASE_URL:-postgres://${POSTGRES_USER:-shipgraph}@postgres:5432/${POSTGRES_DB:-shipgraph}}}
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      ADMIN_SECRET: ${ADMIN_SECRET:?set ADMIN_SECRET in .env}
      HOST: 0.0.0.0
      PORT: "3333"
      MAPPINGS_DIR: /app/mappings
    # HOST=127.0.0.1 in .env keeps the port to this machine.
    ports: ["${HOST:-0.0.0.0}:${PORT:-${HASURA_PORT:-3333}}:3333"]
    volumes:
      - ../${MAPPINGS_DIR:-mappings}:/app/mappings:ro
      - ../plugins:/app/plugins:ro
      - ../examples:/app/examples:ro
      - reports:/app/.repair
    extra_hosts: ["host.docker.internal:host-gateway"]

volumes:
  postgres:
  reports:
