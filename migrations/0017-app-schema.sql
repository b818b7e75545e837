-- The schema `app` holds the operator's own tables and those of plugins. GraphQL serves whatever is in it.

DO $$
DECLARE
  readers text;
BEGIN
  -- One that exists may be another role's, and stays just as it is.
  IF to_regnamespace('app') IS NOT NULL THEN RETURN; END IF;
  CREATE SCHEMA app;
  COMMENT ON SCHEMA app IS 'Tables and views of your own. GraphQL serves all of them.';

  -- A role that was given the right to serve the API before this upgrade can serve these tables too.
  SELECT string_agg(DISTINCT coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), ', ') INTO readers
  FROM pg_class, aclexplode(nullif(relacl, '{}'))
  WHERE oid = 'internal.migrations'::regclass AND privilege_type = 'SELECT' AND grantee <> relowner
    AND EXISTS (SELECT FROM internal.migrations WHERE applied_at < now());
  IF readers IS NOT NULL THEN
    EXECUTE format('GRANT USAGE ON SCHEMA app TO %s', readers);
    EXECUTE format('ALTER DEFAULT PRIVILEGES IN SCHEMA app GRANT SELECT ON TABLES TO %s', readers);
  END IF;
EXCEPTION WHEN insufficient_privilege THEN
  -- The role has lost its right to make schemas since the first migration. All else works without this one.
  NULL;
END $$;

-- The janitor puts this on each table of `app`. It runs as whoever writes, and so needs no privilege.
CREATE FUNCTION internal.announce_app() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_catalog.pg_notify('shipgraph', pg_catalog.json_build_object(
    'relations', ARRAY[pg_catalog.concat(TG_TABLE_SCHEMA, '.', TG_TABLE_NAME)])::text);
  RETURN NULL;
END $$;
