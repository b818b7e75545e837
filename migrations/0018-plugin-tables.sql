-- The tables that plugins own in the schema `app`, and what it takes to undo their changes after a fork.

-- One filling of a plugin's tables, from its first block on. A rebuild is a consumer of its own until it is swapped in.
CREATE TABLE internal.plugin_builds (
  id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  chain text NOT NULL,
  consumer text NOT NULL,
  version text,
  tables text[] NOT NULL,
  from_block integer, -- the plugin's fromBlock
  loaded_at timestamptz NOT NULL, -- the last time that a process loaded this version
  first_block integer, -- null: it has not begun
  lacks text[] NOT NULL DEFAULT '{}', -- the history that it is made without, in sentences
  whitelisted text[] NOT NULL DEFAULT '{}', -- what the whitelist had for it before it passed those blocks
  made_by_setup text[] NOT NULL DEFAULT '{}', -- the indexes and triggers that a rebuild leaves to the next setup
  is_spoilt boolean NOT NULL DEFAULT false, -- it has to be made again
  UNIQUE (chain, consumer),
  FOREIGN KEY (chain, consumer) REFERENCES internal.consumers ON UPDATE CASCADE ON DELETE CASCADE
);

-- Each change that a plugin made to its tables in a block that is not final. Rows are in Postgres's text form.
CREATE TABLE internal.undo_log (
  id bigint GENERATED ALWAYS AS IDENTITY,
  build integer NOT NULL REFERENCES internal.plugin_builds ON DELETE CASCADE,
  block_num integer NOT NULL,
  relation text NOT NULL,
  columns text[] NOT NULL,
  old_row text, -- null: an insert
  new_row text, -- null: a delete
  PRIMARY KEY (build, block_num, id)
);

-- Its triggers fire only where shipgraph.undo_block is set. The settings here make the text of any value exact.
CREATE FUNCTION internal.log_for_undo() RETURNS trigger LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET extra_float_digits = 1 SET DateStyle = ISO SET IntervalStyle = postgres AS $$
DECLARE
  of_build integer := current_setting('shipgraph.undo_build');
  in_block integer := current_setting('shipgraph.undo_block');
  root text := (SELECT relname FROM pg_class WHERE oid = coalesce(pg_partition_root(TG_RELID), TG_RELID));
  names text[] := ARRAY(
    SELECT attname FROM pg_attribute WHERE attrelid = TG_RELID AND attnum > 0 AND NOT attisdropped ORDER BY attnum);
  leaf regclass;
BEGIN
  IF TG_OP <> 'TRUNCATE' THEN
    INSERT INTO internal.undo_log (build, block_num, relation, columns, old_row, new_row)
    VALUES (of_build, in_block, root, names, OLD::text, NEW::text);
    RETURN NULL;
  END IF;
  -- A partition does not inherit this trigger, so the root stands in for those that were made since the last start.
  FOR leaf IN
    SELECT TG_RELID UNION
    SELECT relid FROM pg_partition_tree(TG_RELID)
    WHERE isleaf AND pg_partition_root(TG_RELID) = TG_RELID
      AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relid AND tgname = TG_NAME)
  LOOP
    EXECUTE format(
      'INSERT INTO internal.undo_log (build, block_num, relation, columns, old_row)
       SELECT $1, $2, $3, $4, ROW(%s)::text FROM ONLY %s',
      (SELECT string_agg(quote_ident(name), ', ') FROM unnest(names) name), leaf)
    USING of_build, in_block, root, names;
  END LOOP;
  RETURN NULL;
END $$;
