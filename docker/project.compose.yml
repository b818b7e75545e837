# Runs the shipgraph that npm has installed in this folder: docker compose up -d
# A node on this machine is host.docker.internal in .env. By default nodeos refuses that name: add
# `http-alias = host.docker.internal:8888`, with the port of RPC_URL, to its config.ini.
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
    image: node:22-bookworm-slim
    user: node
    # The one folder of the image that this user owns. A volume there is writable too, and keeps reports and cursors.
    working_dir: /home/node
    command: [node_modules/.bin/shipgraph, start]
    healthcheck:
      test: [CMD, node_modules/.bin/shipgraph, health]
      interval: 15s
      timeout: 15s
      start_period: 60s
    init: true
    restart: unless-stopped
    stop_grace_period: 45s
    logging: { driver: local }
    depends_on:
      postgres: { condition: service_healthy }
    env_file: [./.env]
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
      - home:/home/node
      - ./node_modules:/home/node/node_modules:ro
      - ./plugins:/home/node/plugins:ro
      - ./${MAPPINGS_DIR:-mappings}:/app/mappings:ro
    extra_hosts: ["host.docker.internal:host-gateway"]

volumes:
  postgres:
  home:
