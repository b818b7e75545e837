-- table_rows_at: GraphQL's at_block, for SQL.
--
-- The problem: a reader of table_rows has no rights in this schema `internal`. A function that ran with its owner's
-- rights could not be inlined, so it would work out a whole table for `WHERE scope = 'alice'`.
--
-- The idea: only the verdict runs with the owner's rights. The rows come through a view, which table_rows_at has bound
-- by the time that it is called. Everybody may read that view, and nobody can name it without the use of `internal`.
-- The function also reads table_rows, so Postgres lets just the readers of table_rows call it.
--
-- What must stay true: every row depends on the verdict's output and on no argument, or the planner could drop the
-- verdict with a condition that it finds false. The rows are those of src/graphql/sql/state-at.ts.

CREATE VIEW internal.row_versions AS
SELECT 'deltas' AS source, * FROM public.table_deltas
UNION ALL SELECT 'folded', * FROM internal.folded_deltas
UNION ALL SELECT 'base', *, true FROM internal.base_rows
UNION ALL SELECT 'deleted', chain, contract, "table", scope, row_key, NULL, NULL, NULL, NULL, NULL, block_num, false
FROM internal.deleted_rows;
GRANT SELECT ON internal.row_versions TO PUBLIC;

-- Why exact_tables refuses one table, in words for a person who has named it.
CREATE FUNCTION internal.why_inexact(of_chain text, of_contract text, of_table text, n bigint) RETURNS text
LANGUAGE sql STABLE AS $$
  SELECT CASE
    WHEN p.chain IS NULL THEN format('there is no chain %L here (there is: %s)', of_chain,
      coalesce((SELECT string_agg(chain, ', ' ORDER BY chain) FROM internal.progress), 'none'))
    WHEN NOT EXISTS (SELECT FROM internal.asked_tables(ARRAY[of_chain], ARRAY[of_contract], ARRAY[of_table]))
      THEN format('the table %L of %L is not whitelisted on %s, or its start_block is not reached',
        of_table, of_contract, of_chain)
    ELSE format('the state of %s %s on %s at block %s is not known exactly, because %s: %s',
      of_contract, of_table, of_chain, n,
      CASE
        WHEN n < 0 THEN 'there is no such block'
        WHEN n > p.tip THEN format('the newest stored block is %s', p.tip)
        WHEN n < p.retained_floor - 1 THEN 'that block has been pruned'
        WHEN internal.folded_blocks(p.without_deltas, p.folded_to) @> least(n, p.tip)::integer
          THEN 'the deltas of that time are omitted (OMIT=old-deltas)'
        WHEN internal.lacks_scopes(of_chain, of_contract, of_table) OR EXISTS (
          SELECT FROM internal.state_loads l WHERE (l.chain, l.contract, l."table") = (of_chain, of_contract, of_table)
            AND l.unreadable IS NULL AND l.next_scope IS NOT NULL) THEN 'the table is still being loaded'
        ELSE 'the history that leads to it is not all stored'
      END,
      coalesce('ask for blocks ' || (
        SELECT string_agg(format('%s to %s', lower(run), upper(run) - 1), ', ' ORDER BY run)
        FROM unnest(internal.exact_blocks(of_chain, of_contract, of_table)) run WHERE upper(run) > 2),
        'no block is known yet; see block_gaps and whitelists.history_ready'))
  END
  FROM (SELECT) one LEFT JOIN internal.progress p ON p.chain = of_chain
$$;

-- Whether a whitelist entry stores all of a table.
CREATE FUNCTION internal.has_every_scope(of_chain text, of_contract text, of_table text) RETURNS boolean
LANGUAGE sql STABLE AS $$
  SELECT EXISTS (
    SELECT FROM public.whitelists w, jsonb_array_elements(w.tables) r
    WHERE w.chain = of_chain AND w.contract IN ('*', of_contract)
      AND coalesce(r ->> 'table', r #>> '{}') IN ('*', of_table) AND coalesce(r -> 'scopes', '["*"]') @> '["*"]'
      AND NOT EXISTS (
        SELECT FROM jsonb_array_elements(w.exclude) rules, jsonb_array_elements(rules -> 'tables') e
        WHERE rules ->> 'contract' IN ('*', of_contract) AND coalesce(e ->> 'table', e #>> '{}') IN ('*', of_table)))
$$;

-- One row, with the table's state_basis and state_layout at the block. It fails unless the state there is exact.
-- is_guarded: row security limits the caller, whom the view would take past it.
CREATE FUNCTION internal.exact_table(of_chain text, of_contract text, of_table text, block bigint, is_guarded boolean)
RETURNS TABLE (chain text, contract text, "table" text, n integer, basis integer, partitions int4range[],
  has_folded boolean, follows_rows boolean)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off ROWS 1 AS $$
BEGIN
  IF is_guarded THEN
    PERFORM internal.refuse('access-denied',
      'table_rows_at cannot be exact for this role, since row security limits it on table_rows or table_deltas');
  END IF;
  IF num_nulls(of_chain, of_contract, of_table, block) > 0 THEN
    PERFORM internal.refuse('validation-failed', format(
      'table_rows_at needs a chain, a contract, a table and a block, and was given (%L, %L, %L, %L)',
      of_chain, of_contract, of_table, block));
  END IF;
  BEGIN
    SELECT of_chain, of_contract, of_table, block, e.basis, l.partitions, l.has_folded, l.follows_rows
    INTO chain, contract, "table", n, basis, partitions, has_folded, follows_rows
    FROM internal.exact_tables(ARRAY[of_chain], ARRAY[of_contract], ARRAY[of_table], block::integer) e,
      internal.state_layout(e.chain, e.contract, e."table", e.basis, block::integer) l;
  EXCEPTION WHEN SQLSTATE 'SG001' OR numeric_value_out_of_range THEN
    PERFORM internal.refuse('history-incomplete', internal.why_inexact(of_chain, of_contract, of_table, block));
  END;
  -- A snapshot does not keep a dropped partition, whose rows would then be missing.
  IF EXISTS (
    SELECT FROM pg_inherits JOIN pg_class parent ON parent.oid = inhparent
    WHERE (relname = 'table_deltas_' || of_chain COLLATE "C" AND relnamespace = 'partitions'::regnamespace
        OR inhparent = 'public.table_deltas'::regclass AND internal.is_distributed())
      AND NOT inhdetachpending AND pg_partition_root(inhrelid) IS NULL
  ) THEN
    PERFORM internal.refuse('unavailable', 'old blocks were pruned since this transaction began: run it again');
  END IF;
  IF NOT EXISTS (SELECT FROM internal.known_tables(of_chain, ARRAY[of_contract], ARRAY[of_table])) THEN
    RAISE WARNING 'no ABI and no stored row of % has a table %', quote_literal(of_contract), quote_literal(of_table);
  ELSIF NOT internal.has_every_scope(of_chain, of_contract, of_table) THEN
    RAISE WARNING 'only some scopes of % % are whitelisted, so the others are left out', of_contract, of_table;
  END IF;
  RETURN NEXT;
END $$;

-- It lists the keys that may have had a row, and looks up one version of each. So the cost follows the number of rows,
-- and not how often they have changed. Postgres moves a condition on scope or row_key into the listing.
CREATE FUNCTION public.table_rows_at(chain text, contract text, "table" text, block bigint)
RETURNS SETOF public.table_rows LANGUAGE sql STABLE
BEGIN ATOMIC
  SELECT k.chain COLLATE "C", k.contract COLLATE "C", k."table" COLLATE "C", i.scope, i.row_key,
    v.primary_key, v.payer, v.data, v.raw, v.decode_error, v.block_num
  FROM internal.exact_table(table_rows_at.chain, table_rows_at.contract, table_rows_at."table", block,
    row_security_active('public.table_rows'::regclass) OR row_security_active('public.table_deltas'::regclass)) k,
  LATERAL (
    SELECT DISTINCT ON (scope, row_key) * FROM (
      SELECT r.scope, r.row_key, r.primary_key, r.payer, r.data, r.raw, r.decode_error, r.block_num
      FROM public.table_rows r
      WHERE k.follows_rows AND (r.chain, r.contract, r."table") = (k.chain, k.contract, k."table")
      UNION ALL
      SELECT r.scope, r.row_key, NULL, NULL, NULL, NULL, NULL, NULL FROM internal.row_versions r
      WHERE k.follows_rows AND (r.chain, r.contract, r."table") = (k.chain, k.contract, k."table")
        AND r.source = 'deleted' AND r.block_num > k.n
      UNION ALL
      SELECT DISTINCT r.scope, r.row_key, NULL, NULL, NULL::jsonb, NULL::bytea, NULL, NULL::integer
      FROM internal.row_versions r
      WHERE NOT k.follows_rows AND (r.chain, r.contract, r."table") = (k.chain, k.contract, k."table")
        AND r.source <> 'deleted' AND (r.source = 'base' OR r.block_num <= k.n)
    ) listed ORDER BY scope, row_key
  ) i,
  -- Each part of this union runs only if those before it gave no row.
  LATERAL (
    SELECT i.primary_key, i.payer, i.data, i.raw, i.decode_error, i.block_num, true AS present WHERE i.block_num <= k.n
    UNION ALL (
      (
        SELECT delta.* FROM unnest(k.partitions) blocks, LATERAL (
          -- The range of one key and the series make the planner take the primary key, whatever the statistics say.
          SELECT r.primary_key, r.payer, r.data, r.raw, r.decode_error, r.block_num, r.present
          FROM internal.row_versions r, generate_series(1, 1000)
          WHERE r.source = 'deltas' AND (r.chain, r.contract, r."table") = (k.chain, k.contract, k."table")
            AND r.scope = i.scope AND r.row_key BETWEEN i.row_key AND i.row_key
            AND r.block_num >= lower(blocks) AND r.block_num < upper(blocks)
          ORDER BY r.row_key DESC, r.block_num DESC LIMIT 1
        ) delta LIMIT 1
      )
      UNION ALL
      SELECT r.primary_key, r.payer, r.data, r.raw, r.decode_error, r.block_num, r.present FROM internal.row_versions r
      -- The sum keeps the planner from the index of blocks, which it would read again for each key.
      WHERE r.source = 'folded' AND k.has_folded AND r.block_num + 0 BETWEEN k.basis AND k.n
        AND (r.chain, r.contract, r."table", r.scope, r.row_key) = (k.chain, k.contract, k."table", i.scope, i.row_key)
      ORDER BY block_num DESC LIMIT 1
    )
    UNION ALL
    SELECT r.primary_key, r.payer, r.data, r.raw, r.decode_error, r.block_num, r.present FROM internal.row_versions r
    WHERE r.source = 'base' AND k.basis >= 0
      AND (r.chain, r.contract, r."table", r.scope, r.row_key) = (k.chain, k.contract, k."table", i.scope, i.row_key)
    LIMIT 1
  ) v
  WHERE v.present;
END;
GRANT EXECUTE ON FUNCTION internal.exact_table, public.table_rows_at TO PUBLIC;

COMMENT ON FUNCTION public.table_rows_at IS
  'The rows of a contract''s table at the end of a block, with the columns of table_rows: exactly, or an error.';
COMMENT ON TABLE public.table_deltas IS
  'A row''s last change in each block. A delete carries the row as it last was. Do not work out past state from it: it '
  'lacks the rows that were loaded over RPC, and those last changed in pruned or folded blocks. Use table_rows_at.';
