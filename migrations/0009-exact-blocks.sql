-- When at_block cannot be answered, the error says at which blocks it can.

-- The tables that fit the lists (null: any).
CREATE FUNCTION internal.asked_tables(chains text[], contracts text[], tables text[])
RETURNS TABLE (chain text, contract text, "table" text) LANGUAGE sql STABLE ROWS 3 AS $$
  WITH known AS (
    SELECT p.chain, k.contract COLLATE "default" AS contract, k."table" COLLATE "default" AS "table"
    FROM internal.progress p, internal.known_tables(p.chain) k
    WHERE coalesce(p.chain = ANY (chains), true)
      AND coalesce(k.contract = ANY (contracts), true) AND coalesce(k."table" = ANY (tables), true)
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
    SELECT unnest(ARRAY[1, 2, retained_floor - 1, tip + 1]) FROM internal.progress WHERE chain = of_chain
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
  FROM unnest((
    SELECT range_intersect_agg(internal.exact_blocks(chain, contract, "table"))
    FROM internal.asked_tables(chains, contracts, tables))) run
  WHERE upper(run) > 2
$$;

-- The tables that fit the lists, each with its state_basis at block n. It fails unless all are exact.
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
