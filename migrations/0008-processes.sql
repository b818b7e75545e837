-- What each running process says of itself, every few seconds. A row that is no longer renewed counts for nothing.
-- Rows have room to be rewritten within their page, so that a report can still be made while the disk is full.
CREATE TABLE internal.processes (
  name text PRIMARY KEY, -- the application_name of its connections
  chain text NOT NULL, -- which need not be in chains yet
  host text NOT NULL,
  roles text[] NOT NULL,
  irreversible_only boolean NOT NULL,
  consumers text[] NOT NULL, -- those that it is configured with
  problems jsonb NOT NULL, -- its tasks that keep failing
  started_at timestamptz NOT NULL DEFAULT now(),
  reported_at timestamptz NOT NULL DEFAULT now()
) WITH (fillfactor = 10);
ALTER TABLE internal.processes ALTER COLUMN problems SET STORAGE MAIN;
