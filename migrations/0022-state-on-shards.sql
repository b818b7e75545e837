-- A row's versions are spread over all shards, since those go by block.

-- The newest delta of each of some rows, among the blocks up to n. Rows that have none are left out. It looks in the
-- newest partition, then for the other rows in the two under it, the four under those and so on.
CREATE FUNCTION internal.newest_deltas(
  of_chain text, contracts text[], tables text[], scopes text[], keys numeric[], n integer)
RETURNS SETOF internal.folded_deltas LANGUAGE plpgsql STABLE AS $$
DECLARE
  open integer[] := ARRAY(SELECT generate_subscripts(keys, 1));
  met integer[];
  round record;
  delta record;
BEGIN
  FOR round IN
    SELECT min(first_block) AS first, least(max(last_block), n) AS last FROM (
      SELECT *, floor(log(2, row_number() OVER (ORDER BY first_block DESC))) AS depth FROM internal.partitions
      WHERE chain = of_chain COLLATE "default" AND first_block <= n
    ) partitions GROUP BY depth ORDER BY depth
  LOOP
    EXIT WHEN cardinality(open) = 0;
    met := '{}';
    FOR delta IN
      SELECT DISTINCT ON (place) * FROM internal.on_shards('place integer, version text', (
        -- The range of one key and the series make the planner take the primary key, whatever the statistics say.
        SELECT format($search$
          SELECT place, version::text FROM unnest(%L::integer[], %L::text[], %L::text[], %L::text[], %L::numeric[])
            i (place, contract, "table", scope, row_key), LATERAL (
              SELECT r.* FROM shard_table_deltas r, generate_series(1, 1000)
              WHERE (r.chain, r.contract, r."table", r.scope) = (%L, i.contract, i."table", i.scope)
                AND r.row_key BETWEEN i.row_key AND i.row_key AND block_num BETWEEN %s AND %s
              ORDER BY r.row_key DESC, block_num DESC LIMIT 1) version$search$,
          array_agg(place), array_agg(contract), array_agg("table"), array_agg(scope), array_agg(row_key),
          of_chain, round.first, round.last)
        FROM unnest(contracts, tables, scopes, keys) WITH ORDINALITY i (contract, "table", scope, row_key, place)
        JOIN unnest(open) place USING (place)
      )) AS found (place integer, version text),
      LATERAL (SELECT version::internal.folded_deltas AS row OFFSET 0) parsed
      ORDER BY place, (parsed.row).block_num DESC
    LOOP
      met := met || delta.place;
      RETURN NEXT delta.row;
    END LOOP;
    open := ARRAY(SELECT unnest(open) EXCEPT SELECT unnest(met));
  END LOOP;
END $$;

-- What table_rows_at does once history is sharded. It works out the whole table, whatever is asked of its rows.
-- From then on it lies in the schema internal_private: see src/store/shards/begin-sharding.ts.
CREATE FUNCTION internal.sharded_rows_at(
  of_chain text, of_contract text, of_table text, block bigint, is_guarded boolean)
RETURNS SETOF public.table_rows LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
AS $$
  WITH k AS MATERIALIZED (
    SELECT * FROM internal.exact_table(of_chain, of_contract, of_table, block, is_guarded)
  ), local AS NOT MATERIALIZED (
    SELECT 'rows' AS source, *, true AS present FROM public.table_rows
    UNION ALL SELECT 'folded', * FROM internal.folded_deltas
    UNION ALL SELECT 'base', *, true FROM internal.base_rows
    UNION ALL SELECT 'deleted', chain, contract, "table", scope, row_key, NULL, NULL, NULL, NULL, NULL, block_num, false
    FROM internal.deleted_rows
  ), own AS NOT MATERIALIZED (
    SELECT * FROM local
    WHERE (chain, contract, "table") = (of_chain COLLATE "C", of_contract COLLATE "C", of_table COLLATE "C")
  ), searched AS MATERIALIZED (
    SELECT scope, row_key FROM k, own WHERE k.follows_rows AND source IN ('rows', 'deleted') AND block_num > k.n
    UNION SELECT scope, row_key FROM k, own WHERE NOT k.follows_rows AND source IN ('folded', 'base')
    UNION SELECT scope, row_key FROM (SELECT * FROM k WHERE NOT follows_rows OFFSET 0) k,
      internal.on_shards('scope text, row_key numeric', format(
        'SELECT DISTINCT scope, row_key::numeric FROM shard_table_deltas
         WHERE (chain, contract, "table") = (%L, %L, %L) AND block_num <= %s', of_chain, of_contract, of_table, k.n)
      ) AS (scope text, row_key numeric)
  ), versions AS (
    SELECT 1 AS rank, d.* FROM k, (
      SELECT array_agg(of_contract) AS contracts, array_agg(of_table) AS tables, array_agg(scope) AS scopes,
        array_agg(row_key) AS keys
      FROM (SELECT *, row_number() OVER () / 20000 AS batch FROM searched) numbered GROUP BY batch
    ) batches, internal.newest_deltas(of_chain, contracts, tables, scopes, keys, k.n) d
    WHERE d.block_num >= k.basis
    UNION ALL
    SELECT CASE source WHEN 'folded' THEN 1 ELSE 2 END, own.chain, own.contract, own."table", scope, row_key,
      primary_key, payer, data, raw, decode_error, block_num, present
    FROM k, own JOIN searched USING (scope, row_key)
    WHERE source IN ('folded', 'base')
      AND CASE source WHEN 'folded' THEN block_num BETWEEN k.basis AND k.n ELSE k.basis >= 0 END
    UNION ALL
    SELECT 0, own.chain, own.contract, own."table", scope, row_key,
      primary_key, payer, data, raw, decode_error, block_num, present
    FROM k, own WHERE k.follows_rows AND source = 'rows' AND block_num <= k.n
  )
  SELECT chain, contract, "table", scope, row_key, primary_key, payer, data, raw, decode_error, block_num FROM (
    SELECT DISTINCT ON (scope, row_key) * FROM versions ORDER BY scope, row_key, rank, block_num DESC
  ) newest WHERE present
$$;
GRANT EXECUTE ON FUNCTION internal.sharded_rows_at TO PUBLIC;
