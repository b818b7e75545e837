-- Reading past state at a cost that does not grow with history, and indexes on the fields of actions.

ALTER TABLE public.mappings ADD actions jsonb NOT NULL DEFAULT '[]';
COMMENT ON COLUMN public.mappings.actions IS 'For each action, which fields are indexed.';

-- Every table that has a version of a row on the chain, and maybe others. The partitions are searched only while
-- stored_names is incomplete. That list may lack a table whose deltas were all folded or pruned before it was made.
CREATE FUNCTION internal.seen_tables(of_chain text) RETURNS TABLE (contract text, "table" text)
LANGUAGE plpgsql STABLE ROWS 10 AS $$
BEGIN
  IF EXISTS (SELECT FROM internal.chains_with_names WHERE chain = of_chain) THEN
    RETURN QUERY SELECT n.contract, n.name FROM internal.stored_names n
    WHERE n.chain = of_chain AND n.relation = 'table_deltas';
  ELSE
    RETURN QUERY EXECUTE internal.gathered('contract text, "table" text', format($search$
      WITH RECURSIVE seen AS (
        (SELECT r.contract, r."table" FROM public.table_deltas r WHERE r.chain = %1$L ORDER BY 1, 2 LIMIT 1)
        UNION ALL
        SELECT following.* FROM seen, LATERAL (
          SELECT r.contract, r."table" FROM public.table_deltas r
          WHERE r.chain = %1$L AND (r.contract, r."table") > (seen.contract, seen."table") ORDER BY 1, 2 LIMIT 1
        ) following
      ) TABLE seen$search$, of_chain));
  END IF;
  RETURN QUERY WITH RECURSIVE kept AS NOT MATERIALIZED (
    SELECT r.contract, r."table" FROM internal.folded_deltas r
    UNION ALL SELECT r.contract, r."table" FROM internal.base_rows r
  ), seen AS (
    (SELECT r.contract, r."table" FROM kept r ORDER BY 1, 2 LIMIT 1)
    UNION ALL
    SELECT following.* FROM seen, LATERAL (
      SELECT r.contract, r."table" FROM kept r
      WHERE (r.contract, r."table") > (seen.contract, seen."table") ORDER BY 1, 2 LIMIT 1
    ) following
  ) TABLE seen;
END $$;

-- PL/pgSQL keeps the partitions from being planned and locked where this is not called.
CREATE FUNCTION internal.has_versions(of_chain text, of_contract text, of_table text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
  first_scope text;
BEGIN
  PERFORM FROM (
    SELECT chain, contract, "table", scope FROM public.table_rows
    UNION ALL SELECT chain, contract, "table", scope FROM internal.folded_deltas
    UNION ALL SELECT chain, contract, "table", scope FROM internal.base_rows
  ) d
  WHERE (chain, contract, "table") = (of_chain COLLATE "C", of_contract COLLATE "C", of_table COLLATE "C")
  ORDER BY scope LIMIT 1;
  IF FOUND THEN RETURN true; END IF;
  EXECUTE internal.gathered('scope text', 'SELECT scope FROM public.table_deltas WHERE (chain, contract, "table") = '
    || format('(%L, %L, %L) ORDER BY scope LIMIT 1', of_chain, of_contract, of_table)) INTO first_scope;
  RETURN first_scope IS NOT NULL;
END $$;

-- The whitelisted tables that fit the lists (null: any) and may have rows: those that an ABI, a rule or a load names,
-- and those that have a version of a row.
DROP FUNCTION internal.known_tables;
CREATE FUNCTION internal.known_tables(of_chain text, contracts text[] DEFAULT NULL, tables text[] DEFAULT NULL)
RETURNS TABLE (contract text, "table" text) LANGUAGE sql STABLE AS $$
  SELECT contract, "table" FROM (
    SELECT contract, "table", bool_or(is_named) AS is_named FROM (
      SELECT contract, "table", true FROM internal.state_loads WHERE chain = of_chain
      UNION ALL SELECT contract, unnest(v.tables), true FROM internal.abi_versions v WHERE chain = of_chain
      UNION ALL SELECT contract, coalesce(r ->> 'table', r #>> '{}'), true
      FROM public.whitelists w, jsonb_array_elements(w.tables) r WHERE chain = of_chain
      UNION ALL SELECT *, false FROM unnest(contracts) contract, unnest(tables) "table"
      UNION ALL SELECT *, false FROM internal.seen_tables(of_chain) WHERE contracts IS NULL OR tables IS NULL
    ) found (contract, "table", is_named)
    WHERE contract <> '*' AND "table" <> '*'
      AND coalesce(contract = ANY (contracts), true) AND coalesce("table" = ANY (tables), true)
    GROUP BY contract, "table"
  ) candidates
  WHERE CASE WHEN internal.table_coverage(of_chain, contract, "table") IS NOT NULL
    THEN is_named OR internal.has_versions(of_chain, contract, "table") END
$$;

-- The tables that fit the lists (null: any).
CREATE FUNCTION internal.asked_tables(chains text[], contracts text[], tables text[])
RETURNS TABLE (chain text, contract text, "table" text) LANGUAGE sql STABLE ROWS 3 AS $$
  WITH known AS (
    SELECT p.chain, k.contract COLLATE "default" AS contract, k."table" COLLATE "default" AS "table"
    FROM internal.progress p, internal.known_tables(p.chain, contracts, tables) k
    WHERE coalesce(p.chain = ANY (chains), true)
  ), unnamed AS (
    -- A wildcard may stand for tables that nothing has named yet. The basis of '*' tells whether all have been found.
    SELECT w.chain, asked.contract, rule.name
    FROM public.whitelists w JOIN internal.progress p ON p.chain = w.chain,
      LATERAL (SELECT coalesce(r ->> 'table', r #>> '{}') FROM jsonb_array_elements(w.tables) r) rule (name),
      unnest(coalesce(contracts, ARRAY[w.contract])) asked (contract),
      unnest(coalesce(asked_tables.tables, ARRAY[rule.name])) named (name)
    WHERE coalesce(w.chain = ANY (chains), true) AND w.start_block <= p.tip
      AND w.contract IN ('*', asked.contract) AND rule.name IN ('*', named.name)
      AND (w.chain, asked.contract, named.name) NOT IN (SELECT * FROM known)
  )
  TABLE known UNION TABLE unnamed
$$;

-- Only a load of some scopes can be narrower than a whitelist that has since been widened.
CREATE FUNCTION internal.lacks_scopes(of_chain text, of_contract text, of_table text) RETURNS boolean
LANGUAGE sql STABLE AS $$
  SELECT EXISTS (
    SELECT FROM internal.state_loads l
    JOIN public.whitelists w ON w.chain = l.chain AND w.contract IN ('*', l.contract)
    WHERE (l.chain, l.contract, l."table") = (of_chain, of_contract, of_table)
      AND l.selection <> '{"only": null, "except": []}' AND NOT w.history_ready)
$$;

-- The blocks at which a table's state is known exactly. state_basis changes only at the edges listed here, so it is
-- asked once for each stretch between two of them.
CREATE FUNCTION internal.exact_blocks(of_chain text, of_contract text, of_table text) RETURNS int4multirange
LANGUAGE sql STABLE AS $$
  WITH edges (edge) AS (
    SELECT unnest(ARRAY[1, 2, retained_floor - 1, tip + 1, lower(without_deltas), folded_to])
    FROM internal.progress WHERE chain = of_chain
    UNION SELECT upper(unnest(internal.table_coverage(of_chain, of_contract, of_table) - snapshots))
    FROM internal.progress WHERE chain = of_chain
    UNION SELECT lower(blocks) FROM internal.rewrites WHERE (chain, contract) = (of_chain, of_contract)
    UNION SELECT unnest(ARRAY[stamp + 1, whole_from])
    FROM internal.state_loads WHERE (chain, contract, "table") = (of_chain, of_contract, of_table)
  ), stretches (blocks) AS (
    SELECT int4range(edge, lead(edge) OVER (ORDER BY edge)) FROM edges WHERE edge >= 1
  )
  SELECT coalesce(range_agg(blocks), '{}')
  FROM stretches, internal.state_basis(of_chain, of_contract, of_table, lower(blocks)) basis
  WHERE basis < 0 OR (basis >= 0 AND NOT internal.lacks_scopes(of_chain, of_contract, of_table))
$$;

-- The same for all the tables of a query, in words. Block 1 alone is left out: no table has a row before block 2.
CREATE FUNCTION internal.exact_blocks_advice(chains text[], contracts text[], tables text[]) RETURNS text
LANGUAGE sql STABLE AS $$
  SELECT coalesce(
    'this query can ask for blocks ' || string_agg(format('%s to %s', lower(run), upper(run) - 1), ', ' ORDER BY run),
    'this query can ask for no block yet; pin chain, contract and table, or wait for history_ready')
    || CASE WHEN EXISTS (SELECT FROM public.omissions WHERE part = 'old-deltas' AND coalesce(chain = ANY (chains), true))
      THEN '; older deltas are omitted (OMIT=old-deltas)' ELSE '' END
  FROM unnest((
    SELECT range_intersect_agg(internal.exact_blocks(chain, contract, "table"))
    FROM internal.asked_tables(chains, contracts, tables))) run
  WHERE upper(run) > 2
$$;

-- The tables that fit the lists, each with its state_basis at block n. It fails unless all are exact, and
-- then says at which blocks they are.
CREATE OR REPLACE FUNCTION internal.exact_tables(chains text[], contracts text[], tables text[], n integer)
RETURNS TABLE (chain text, contract text, "table" text, basis integer) LANGUAGE plpgsql STABLE ROWS 3 AS $$
BEGIN
  FOR chain, contract, "table", basis IN
    SELECT t.*, internal.state_basis(t.chain, t.contract, t."table", n)
    FROM internal.asked_tables(chains, contracts, tables) t
  LOOP
    IF basis IS NULL OR (basis >= 0 AND internal.lacks_scopes(chain, contract, "table")) THEN
      PERFORM internal.refuse('history-incomplete', format(
        'the state of %s %s on %s at block %s is %s: %s', contract, "table", chain, n,
        CASE WHEN basis IS NULL THEN 'not known exactly' ELSE 'still being loaded' END,
        internal.exact_blocks_advice(chains, contracts, tables)));
    END IF;
    RETURN NEXT;
  END LOOP;
  IF NOT FOUND THEN
    PERFORM internal.refuse('history-incomplete', 'no whitelisted table fits this query');
  END IF;
END $$;

-- What decides how a table's rows at block n are best found. `basis` is its state_basis there.
CREATE FUNCTION internal.state_layout(of_chain text, of_contract text, of_table text, basis integer, n integer)
RETURNS TABLE (
  partitions int4range[], -- those that can hold a version, newest first, and cut to the blocks that count
  has_folded boolean, -- whether folded_deltas can hold one
  follows_rows boolean, -- whether every row of block n is in table_rows or deleted_rows
  has_plain_labels boolean, -- whether every primary_key is the row_key
  is_recent boolean -- whether the blocks after n, once for each of those partitions, are fewer than those before
) LANGUAGE plpgsql STABLE ROWS 1 AS $$
BEGIN
  RETURN QUERY SELECT held.blocks, p.folded_to > 0,
    n >= p.deletes_unlisted_to AND (basis >= 0 OR NOT EXISTS (
      SELECT FROM internal.state_loads l WHERE (l.chain, l.contract, l."table") = (of_chain, of_contract, of_table))),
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
