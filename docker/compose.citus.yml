# An overlay that makes the service postgres the coordinator of a Citus cluster with two workers: npm run docker:up:citus
# The cluster has volumes of its own, so it begins empty. docs/guides/citus.md says when it is worth it.
x-server: &server
  image: citusdata/citus:13.2.0
  restart: unless-stopped
  stop_grace_period: 2m
  shm_size: 1gb
  command:
    - postgres
    - --shared_buffers=1GB
    - --max_wal_size=8GB
    - --checkpoint_timeout=15min
    # Each session of the coordinator has one on each worker, and may prepare a transaction there.
    - --max_connections=300
    - --max_prepared_transactions=600
    - --max_locks_per_transaction=256
    # A shard is moved by logical replication.
    - --wal_level=logical
    - --max_worker_processes=32
    # Without keepalives, a writer waits for hours for a worker that has vanished.
    - --citus.node_conninfo=sslmode=prefer keepalives_idle=10 keepalives_interval=5 keepalives_count=3
    - --citus.enable_statistics_collection=off
  environment:
    POSTGRES_USER: ${POSTGRES_USER:-shipgraph}
    POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    POSTGRES_DB: ${POSTGRES_DB:-shipgraph}
    # This image leaves it to the server, which logs in to the others with it.
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    # The usual folder is an unnamed volume of the image.
    PGDATA: /var/lib/postgresql/citus
  healthcheck:
    test: [CMD-SHELL, 'pg_isready -h 127.0.0.1 -U "$$POSTGRES_USER" -d "$$POSTGRES_DB"']
    interval: 5s
    retries: 30

services:
  postgres:
    <<: *server
    volumes: ["coordinator:/var/lib/postgresql"]
  worker-1:
    <<: *server
    volumes: ["worker-1:/var/lib/postgresql"]
  worker-2:
    <<: *server
    volumes: ["worker-2:/var/lib/postgresql"]

  # These two run at each start, and change nothing after the first.
  add-workers:
    image: citusdata/citus:13.2.0
    depends_on:
      postgres: { condition: service_healthy }
      worker-1: { condition: service_healthy }
      worker-2: { condition: service_healthy }
    environment:
      PGHOST: postgres
      PGUSER: ${POSTGRES_USER:-shipgraph}
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      PGDATABASE: ${POSTGRES_DB:-shipgraph}
    command:
      - psql
      - --set=ON_ERROR_STOP=1
      - --command=SELECT citus_set_coordinator_host('postgres', 5432)
      - --command=SELECT citus_add_node('worker-1', 5432)
      - --command=SELECT citus_add_node('worker-2', 5432)
    healthcheck: { disable: true }
  distribute:
    build: { context: .., dockerfile: docker/Dockerfile }
    init: true
    depends_on:
      add-workers: { condition: service_completed_successfully }
    environment:
      # Never a Postgres that .env names.
      PG_DATABASE_URL: postgres://${POSTGRES_USER:-shipgraph}@postgres:5432/${POSTGRES_DB:-shipgraph}
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    command: [shipgraph, distribute]
    healthcheck: { disable: true }

  shipgraph:
    depends_on:
      distribute: { condition: service_completed_successfully }

volumes:
  coordinator:
  worker-1:
  worker-2:
