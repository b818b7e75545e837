-- What an operator does without (OMIT), and how large the partitions are.

ALTER TABLE internal.progress
  ADD omit text[] NOT NULL DEFAULT '{}', -- the OMIT in force, which every writer of the chain follows
  ADD without_receipts int4multirange NOT NULL DEFAULT '{}', -- blocks whose actions may lack their receipts
  ADD without_deltas int4multirange NOT NULL DEFAULT '{}', -- blocks that may have lost deltas by folding
  ADD folded int4multirange NOT NULL DEFAULT '{}', -- blocks that were folded, and not written since
  ADD folded_to integer NOT NULL DEFAULT 0, -- the highest block that was ever folded
  ADD measured int4multirange NOT NULL DEFAULT '{}'; -- blocks that have not changed since they were measured

-- Each row's newest delta among those that were folded. A delete is kept too, without its data, or an older delta that
-- is stored later would bring the row back.
CREATE TABLE internal.folded_deltas (
  LIKE public.table_deltas,
  PRIMARY KEY (contract, "table", scope, row_key, chain)
);
CREATE INDEX folded_deltas_by_block ON internal.folded_deltas (block_num);

-- The blocks at whose end no state is known: a row's version of that time may have given way to a newer one.
CREATE FUNCTION internal.folded_blocks(without_deltas int4multirange, folded_to integer) RETURNS int4multirange
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN internal.span(lower(without_deltas), folded_to - 1);

-- It is now null in those blocks too.
CREATE OR REPLACE FUNCTION internal.state_basis(of_chain text, of_contract text, of_table text, n integer) RETURNS integer
LANGUAGE sql STABLE AS $$
  SELECT CASE
    WHEN n > p.tip OR n < p.retained_floor - 1 THEN NULL
    WHEN internal.folded_blocks(p.without_deltas, p.folded_to) @> n THEN NULL
    WHEN r.blocks && internal.span(1, n) THEN NULL
    WHEN known.blocks @> internal.span(2, n) AND p.retained_floor = 1 THEN -1
    WHEN l.id IS NULL THEN CASE WHEN known.blocks @> internal.span(2, n) THEN 0 END
    WHEN l.next_scope IS NULL AND n >= l.whole_from AND known.blocks @> internal.span(l.stamp + 1, n)
      AND NOT EXISTS (
        SELECT FROM internal.state_reads s JOIN internal.forks f ON f.chain = of_chain AND f.id > s.last_fork
        WHERE s.load_id = l.id AND f.first_block <= ANY (s.head_nums))
      THEN l.deltas_from
  END
  FROM internal.progress p
  LEFT JOIN internal.state_loads l ON l.chain = p.chain AND l.contract = of_contract AND l."table" = of_table
    AND l.unreadable IS NULL
  LEFT JOIN internal.rewrites r ON r.chain = p.chain AND r.contract = of_contract,
  LATERAL (SELECT internal.table_coverage(of_chain, of_contract, of_table) - p.snapshots AS blocks) known
  WHERE p.chain = of_chain
$$;

CREATE VIEW public.omissions AS
SELECT chain, part, lower(run) AS first_block, upper(run) - 1 AS last_block
FROM internal.progress,
  LATERAL (VALUES ('receipts', without_receipts), ('old-deltas', without_deltas)) parts (part, blocks),
  unnest(blocks * internal.span(retained_floor, tip)) run;
COMMENT ON VIEW public.omissions IS 'Ranges of blocks that are stored without some part, because of OMIT.';
COMMENT ON COLUMN public.omissions.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.omissions.part IS
  'receipts (actions.receipt may be null) or old-deltas (table_deltas lacks rows).';
COMMENT ON COLUMN public.omissions.first_block IS 'The first block of the range.';
COMMENT ON COLUMN public.omissions.last_block IS 'The last block of the range.';

-- Fails a statement that needs a part of a range of `omissions`.
CREATE FUNCTION internal.refuse_omitted(chain text, part text, first_block integer, last_block integer) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN internal.refuse('history-incomplete', format(
    'the %s of blocks %s to %s on %s are omitted (OMIT=%s): %s, or take that word out of OMIT and have '
      || '`shipgraph index --rewrite` restore them',
    CASE part WHEN 'receipts' THEN part ELSE 'deltas' END, first_block, last_block, chain, part,
    CASE part WHEN 'receipts' THEN 'leave out receipt and notifications' ELSE 'ask for other blocks by block_num' END));
END $$;

-- Stands in for a receipt that is null. An action that was put in by hand may have none. It also runs on shards.
CREATE FUNCTION internal.omitted_receipt(of_chain text, block integer) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
  PERFORM internal.refuse_omitted(of_chain, 'receipts', lower(run), upper(run) - 1)
  FROM unnest((internal.facts_of(of_chain) ->> 'without_receipts')::int4multirange) run WHERE run @> block;
  RETURN NULL;
END $$;

ALTER TABLE internal.partitions
  ADD bytes bigint, -- null: never measured
  ADD contract_bytes jsonb, -- an estimate of each contract's share
  ADD tablespace text, -- null: the database's own
  ADD measured_at timestamptz;
