-- Reading past state at a cost that does not grow with history, and indexes on the fields of actions.

ALTER TABLE public.mappings ADD actions jsonb NOT NULL DEFAULT '[]';
COMMENT ON COLUMN public.mappings.actions IS 'For each action, which fields are indexed.';

-- A row of an earlier block is either still in table_rows, or here.
CREATE INDEX table_deltas_deletes ON ONLY public.table_deltas (contract, "table", scope, row_key, block_num, chain)
WHERE NOT present;

-- Every table that ever had a delta, so that no partition has to be searched for them. One that has lost its deltas
-- stays.
CREATE TABLE internal.seen_tables (
  chain text NOT NULL REFERENCES internal.progress ON DELETE CASCADE,
  contract text COLLATE "C" NOT NULL,
  "table" text COLLATE "C" NOT NULL,
  PRIMARY KEY (chain, contract, "table")
);
ALTER TABLE internal.progress
  ADD tables_seen boolean NOT NULL DEFAULT false; -- false: the janitor has yet to add those of older deltas
ALTER TABLE internal.progress ALTER tables_seen SET DEFAULT true;

-- The next two look into every partition. PL/pgSQL keeps them from being planned where they are not called.
CREATE FUNCTION internal.tables_with_deltas(of_chain text) RETURNS TABLE (contract text, "table" text)
LANGUAGE plpgsql STABLE ROWS 10 AS $$
BEGIN
  RETURN QUERY WITH RECURSIVE seen AS (
    (SELECT d.contract, d."table" FROM public.table_deltas d WHERE d.chain = of_chain ORDER BY 1, 2 LIMIT 1)
    UNION ALL
    SELECT following.* FROM seen, LATERAL (
      SELECT d.contract, d."table" FROM public.table_deltas d
      WHERE d.chain = of_chain AND (d.contract, d."table") > (seen.contract, seen."table") ORDER BY 1, 2 LIMIT 1
    ) following
  ) TABLE seen;
END $$;

CREATE FUNCTION internal.has_deltas(of_chain text, of_contract text, of_table text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
  PERFORM FROM (
    SELECT chain, contract, "table", scope FROM public.table_deltas
    UNION ALL SELECT chain, contract, "table", scope FROM internal.folded_deltas
  ) d
  WHERE (chain, contract, "table") = (of_chain COLLATE "C", of_contract COLLATE "C", of_table COLLATE "C")
  ORDER BY scope LIMIT 1;
  RETURN FOUND;
END $$;

CREATE OR REPLACE FUNCTION internal.known_tables(of_chain text) RETURNS TABLE (contract text, "table" text)
LANGUAGE sql STABLE AS $$
  SELECT contract, "table" FROM (
    SELECT contract, "table", bool_or(is_sure) AS is_sure FROM (
      SELECT contract, "table", false FROM internal.seen_tables WHERE chain = of_chain
      UNION ALL SELECT t.*, true FROM internal.tables_with_deltas(of_chain) t
      WHERE (SELECT NOT tables_seen FROM internal.progress WHERE chain = of_chain)
      UNION ALL SELECT contract, "table", true FROM internal.state_loads WHERE chain = of_chain
      UNION ALL SELECT contract, unnest(tables), true FROM internal.abi_versions WHERE chain = of_chain
      UNION ALL SELECT contract, coalesce(r ->> 'table', r #>> '{}'), true
      FROM public.whitelists, jsonb_array_elements(tables) r WHERE chain = of_chain
    ) named (contract, "table", is_sure)
    GROUP BY contract, "table"
  ) n
  WHERE CASE WHEN contract <> '*' AND "table" <> '*' AND internal.table_coverage(of_chain, contract, "table") IS NOT NULL
    THEN is_sure OR internal.has_deltas(of_chain, contract, "table") END
$$;

-- What decides how a table's rows at block n are best found. `basis` is its state_basis there.
CREATE FUNCTION internal.state_layout(of_chain text, of_contract text, of_table text, basis integer, n integer)
RETURNS TABLE (
  partitions int4range[], -- those that can hold a version, newest first, and cut to the blocks that count
  has_folded boolean, -- whether folded_deltas can hold one
  follows_rows boolean, -- whether table_rows rests on the same basis
  has_plain_labels boolean, -- whether every primary_key is the row_key
  is_recent boolean -- whether the blocks after n, once for each of those partitions, are fewer than those before
) LANGUAGE plpgsql STABLE ROWS 1 AS $$
BEGIN
  RETURN QUERY SELECT held.blocks, p.folded_to > 0,
    basis >= 0 OR NOT EXISTS (
      SELECT FROM internal.state_loads l WHERE (l.chain, l.contract, l."table") = (of_chain, of_contract, of_table)),
    NOT EXISTS (SELECT FROM internal.relabels r WHERE (r.chain, r.contract) = (of_chain, of_contract)) AND NOT EXISTS (
      SELECT FROM public.mappings m, jsonb_array_elements(m.tables) t
      WHERE (m.chain, m.contract, t ->> 'table') = (of_chain, of_contract, of_table)
        AND t - 'table' - 'indexes' <> '{}'),
    (p.tip - n)::bigint * cardinality(held.blocks) <= n - lower(p.stored)
  FROM internal.progress p, LATERAL (
    SELECT ARRAY(
      SELECT int4range(greatest(first_block, basis), least(last_block, n), '[]') FROM internal.partitions
      WHERE chain = of_chain AND greatest(first_block, basis) <= least(last_block, n) ORDER BY first_block DESC)
    OFFSET 0
  ) held (blocks)
  WHERE p.chain = of_chain;
END $$;
