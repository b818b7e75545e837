-- History that is spread over shards, as `shipgraph distribute` leaves it. src/store/shards/marks.ts has the idea.
-- Until then all of it is one shard on this server, and nothing here is used.

-- Its name tells how history is written and read: `distribute` renames it to `sharded`. It has one row.
CREATE TABLE internal.unsharded (
  shard_count integer NOT NULL
);
INSERT INTO internal.unsharded VALUES (1);

CREATE FUNCTION internal.is_sharded() RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_class WHERE relname = 'sharded' AND relnamespace = 'internal'::regnamespace);

-- A row in each shard, by which Citus takes a call there. `block_num` is any number that belongs to the shard.
CREATE TABLE internal.shards (
  block_num integer PRIMARY KEY
);
INSERT INTO internal.shards VALUES (1);

-- Counts the commits that have changed a chain's history.
CREATE TABLE internal.history_marks (
  chain text COLLATE "C" PRIMARY KEY,
  commits bigint NOT NULL,
  revision bigint NOT NULL, -- those of them that a reader could notice: all that did not just add blocks above the tip
  unstored_to integer NOT NULL -- blocks up to this one have been written above the tip; 0 if none have
) WITH (fillfactor = 10);

-- Each such commit leaves a copy of that row in every shard.
CREATE TABLE internal.shard_marks (
  block_num integer NOT NULL,
  LIKE internal.history_marks,
  PRIMARY KEY (block_num, chain)
) WITH (fillfactor = 10);

-- The next four functions are all that writing and reading know of Citus.

CREATE FUNCTION internal.is_distributed() RETURNS boolean LANGUAGE sql STABLE
RETURN (SELECT partstrat = 'r' FROM pg_partitioned_table WHERE partrelid = to_regclass('public.blocks'));

-- For a FROM on a shard's own server: the part of a table that lies in the shard of `key`.
CREATE FUNCTION internal.shard_of(relation regclass, key integer) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF NOT internal.is_distributed() THEN RETURN relation; END IF;
  RETURN shard_name(relation, get_shard_id_for_distribution_column(relation, key), false);
END $$;

-- Fails if a shard has been moved or split, so that what was just read may lack it.
CREATE FUNCTION internal.check_placements() RETURNS void LANGUAGE plpgsql STABLE AS $$
DECLARE
  placed record;
BEGIN
  IF NOT internal.is_distributed() THEN RETURN; END IF;
  -- Citus goes by the newest placements. One that is not yet replaced in this snapshot has the replacer in xmax.
  SELECT count(DISTINCT shardid) AS shards,
    bool_or(p.xmax <> '0' AND age(p.xmax) <= age(pg_snapshot_xmin(pg_current_snapshot())::xid)) AS has_moved
  INTO placed FROM pg_dist_shard JOIN pg_dist_placement p USING (shardid)
  WHERE logicalrelid = 'internal.shards'::regclass;
  IF placed.has_moved THEN
    RAISE serialization_failure USING MESSAGE = 'a shard is being moved', HINT = 'Run the transaction again.';
  ELSIF placed.shards <> (SELECT shard_count FROM internal.sharded) THEN
    RAISE object_not_in_prerequisite_state
    USING MESSAGE = 'the number of shards has changed', HINT = 'Run `shipgraph distribute` again.';
  END IF;
END $$;

-- Ends the transactions that a crash has left prepared. Without the right to, Citus does that in its own time.
CREATE FUNCTION internal.recover_shards() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF has_function_privilege(to_regprocedure('recover_prepared_transactions()'), 'EXECUTE') THEN
    PERFORM recover_prepared_transactions();
  END IF;
END $$;

-- The rows of a table that a statement on a shard is given. `parts` are the partitions that it needs (null: all), and
-- `unstored` the chains that have blocks above their tip in this shard.
CREATE FUNCTION internal.rows_on_shard(relation regclass, key integer, parts jsonb, unstored jsonb) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
  columns text := '*';
  conditions text[] := '{true}';
BEGIN
  IF parts IS NOT NULL THEN
    -- This form rules out the other partitions, and tempts Postgres to no index.
    conditions := conditions || (
      SELECT '(' || coalesce(string_agg(format(
        '(chain >= %1$L AND block_num >= %2$s OR chain > %1$L) '
          || 'AND (chain <= %1$L AND block_num <= %3$s OR chain < %1$L)',
        part ->> 'chain', (part -> 'first')::integer, (part -> 'last')::integer), ' OR '), 'false') || ')'
      FROM jsonb_array_elements(parts) part);
  END IF;
  IF unstored IS NOT NULL THEN
    conditions := conditions || ARRAY(
      SELECT format('(chain = %L AND block_num > %s) IS NOT TRUE', name, coalesce((facts -> 'tip')::integer, 0))
      FROM jsonb_each(unstored) chains (name, facts));
  END IF;
  -- The commit of those blocks has also marked older ones as final.
  IF unstored IS NOT NULL AND relation = 'public.blocks'::regclass THEN
    SELECT string_agg(CASE WHEN attname = 'irreversible' THEN format(
        'irreversible AND (block_num > (%L::jsonb -> chain -> ''irreversible'')::integer) IS NOT TRUE AS irreversible',
        unstored) ELSE quote_ident(attname) END, ', ' ORDER BY attnum)
    INTO columns FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped;
  END IF;
  RETURN format('SELECT %s FROM %s shard WHERE %s',
    columns, internal.shard_of(relation, key), array_to_string(conditions, ' AND '));
END $$;

-- One shard's part of on_shards. Citus calls only an immutable function in a FROM, and `key` keeps this one from being
-- worked out ahead of time. Our sessions' settings do not reach a worker, so they are repeated here.
CREATE FUNCTION internal.on_shard(key integer, statement text, request jsonb) RETURNS SETOF record
LANGUAGE plpgsql IMMUTABLE
SET search_path = pg_catalog SET jit = off SET TimeZone = 'UTC' SET DateStyle = 'ISO, MDY' SET bytea_output = hex
SET extra_float_digits = 1 SET standard_conforming_strings = on SET array_nulls = on SET transform_null_equals = off
SET gin_fuzzy_search_limit = 0 AS $$
DECLARE
  marks jsonb;
  unstored jsonb;
BEGIN
  EXECUTE format(
    'SELECT jsonb_object_agg(chain, ARRAY[revision, unstored_to, commits]) FROM %s shard WHERE block_num = %s',
    internal.shard_of('internal.shard_marks', key), key) INTO marks;
  IF request -> 'marks' <> 'null' AND EXISTS (
    SELECT FROM jsonb_each(marks) own (chain, mark)
    FULL JOIN jsonb_each(request -> 'marks') due (chain, mark) USING (chain)
    WHERE coalesce(own.mark -> 0, '0') <> coalesce(due.mark -> 0, '0') OR coalesce(own.mark -> 2, '0') < due.mark -> 1)
  THEN
    RAISE serialization_failure USING MESSAGE = 'a shard is not at the same commit as the coordinator',
      HINT = 'Run the transaction again.';
  END IF;
  SELECT jsonb_object_agg(chain, facts) INTO unstored
  FROM jsonb_each(marks) chains (chain, mark), coalesce(request -> 'chains' -> chain, '{}') facts
  WHERE (mark -> 1)::integer > coalesce((facts -> 'tip')::integer, 0);
  PERFORM set_config(name, value, true) FROM jsonb_each_text(request -> 'settings') settings (name, value);
  PERFORM set_config('shipgraph.chains', request ->> 'chains', true);
  IF request -> 'blocks' <> 'null' AND internal.shard_of('public.blocks', key) NOT IN (
    SELECT internal.shard_of('public.blocks', block::integer) FROM jsonb_array_elements_text(request -> 'blocks') block)
  THEN
    RETURN;
  END IF;

  IF strpos(statement, 'shard_actions') > 0 THEN
    statement := format('WITH shard_actions AS NOT MATERIALIZED (%s) SELECT * FROM (%s) answer', rtrim(
      replace(pg_get_viewdef('public.actions'), 'internal.actions', 'shard_stored_actions actions'), ';'), statement);
  END IF;
  RETURN QUERY EXECUTE format('%s SELECT * FROM (%s) answer', (
    SELECT 'WITH ' || string_agg(format('%s AS NOT MATERIALIZED (%s)', name,
      internal.rows_on_shard(relation::regclass, key, nullif(request -> 'parts', 'null'), unstored)), ', ')
    FROM (VALUES
      ('shard_blocks', 'public.blocks'), ('shard_transactions', 'public.transactions'),
      ('shard_stored_actions', 'internal.actions'), ('shard_account_blocks', 'internal.account_blocks'),
      ('shard_table_deltas', 'public.table_deltas')) names (name, relation)
    WHERE strpos(statement, name) > 0), statement);
END $$;

-- What a shard has to be told of each chain.
CREATE VIEW internal.chain_facts AS
SELECT chain, jsonb_build_object(
  'tip', tip, 'irreversible', irreversible, 'first_block', first_block, 'upgrade_block', p.upgrade_block,
  'without_receipts', without_receipts * internal.span(p.retained_floor, tip)) AS facts
FROM internal.progress p JOIN public.sync_status USING (chain);

CREATE FUNCTION internal.facts_of(of_chain text) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF current_setting('shipgraph.chains', true) <> '' THEN
    RETURN current_setting('shipgraph.chains')::jsonb -> of_chain;
  END IF;
  RETURN (SELECT facts FROM internal.chain_facts WHERE chain = of_chain COLLATE "default");
END $$;

-- Runs a statement on every shard, and gives all its rows, which have these columns. It names history as shard_blocks,
-- shard_actions and so on, and finds there the shard's rows up to each chain's tip. `blocks` may tell where those that
-- it needs lie. It fails unless the shards are as they were in the coordinator's snapshot, or the caller is a writer,
-- which has waited for them.
CREATE FUNCTION internal.on_shards(columns text, statement text, blocks int4multirange DEFAULT NULL)
RETURNS SETOF record LANGUAGE plpgsql STABLE AS $$
DECLARE
  request jsonb := jsonb_build_object(
    'chains', (SELECT coalesce(jsonb_object_agg(chain, facts), '{}') FROM internal.chain_facts),
    -- A shard must have just this revision, and at least the commits whose blocks count as stored.
    'marks', CASE WHEN current_setting('shipgraph.writer', true) IS DISTINCT FROM 'on' THEN (
      SELECT coalesce(jsonb_object_agg(chain, ARRAY[revision, commits - (unstored_to > 0)::integer]), '{}')
      FROM internal.history_marks) END,
    'settings', (
      SELECT jsonb_object_agg(name, current_setting(name))
      FROM unnest('{enable_seqscan,enable_bitmapscan,work_mem}'::text[]) name),
    'parts', CASE WHEN blocks IS NOT NULL THEN to_jsonb(ARRAY(
      SELECT jsonb_build_object('chain', chain, 'first', lower(run), 'last', upper(run) - 1) FROM (
        SELECT chain, unnest(range_agg(int4range(first_block, last_block, '[]'))) AS run FROM internal.partitions
        WHERE int4range(first_block, last_block, '[]') && blocks GROUP BY chain) runs)) END,
    -- If they are few, a shard that has none of them need not plan the statement.
    'blocks', CASE WHEN NOT upper_inf(blocks) AND (
      SELECT coalesce(sum(upper(run) - lower(run)), 0) <= 16 FROM unnest(blocks) run
    ) THEN ARRAY(SELECT generate_series(lower(run), upper(run) - 1) FROM unnest(blocks) run) END);
BEGIN
  RETURN QUERY EXECUTE format(
    'SELECT answer.* FROM internal.shards, internal.on_shard(shards.block_num, $1, $2) answer (%s)', columns)
  USING statement, request;
  PERFORM internal.check_placements();
END $$;

-- A SELECT of the rows that a statement of our own functions gives, wherever history lies.
CREATE FUNCTION internal.gathered(columns text, statement text) RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN internal.is_sharded() THEN format('SELECT * FROM internal.on_shards(%1$L, %2$L) AS (%1$s)', columns,
  replace(replace(statement, 'FROM internal.actions', 'FROM shard_stored_actions'),
    'FROM public.table_deltas', 'FROM shard_table_deltas'))
ELSE statement END;

-- For a reader in SQL. In a REPEATABLE READ transaction, it fixes the shards' snapshots, or fails.
CREATE FUNCTION public.last_whole_block(chain text) RETURNS integer LANGUAGE plpgsql STABLE AS $$
DECLARE
  last integer := (SELECT coalesce(last_block, 0) FROM public.sync_status s WHERE s.chain = last_whole_block.chain);
BEGIN
  -- A role that only reads may not call internal.refuse or internal.is_sharded.
  IF last IS NULL THEN
    RAISE SQLSTATE 'SG001' USING MESSAGE = format('there is no chain %L here', chain), HINT = 'validation-failed';
  ELSIF current_setting('transaction_isolation') NOT IN ('repeatable read', 'serializable') THEN
    RAISE invalid_transaction_state USING MESSAGE = 'last_whole_block needs a transaction that keeps its snapshot',
      HINT = 'Begin with BEGIN ISOLATION LEVEL REPEATABLE READ.';
  ELSIF EXISTS (SELECT FROM pg_class WHERE relname = 'sharded' AND relnamespace = 'internal'::regnamespace) THEN
    PERFORM set_config('citus.max_adaptive_executor_pool_size', '1', true);
    PERFORM FROM internal.on_shards('one integer', 'SELECT 1') AS (one integer);
  END IF;
  RETURN last;
END $$;
COMMENT ON FUNCTION public.last_whole_block IS
  'The block up to which this transaction sees whole blocks of one branch. On Citus, blocks above it may show in part.';
