-- What is stored, what is missing, and who is working on it. Sets of blocks are int4multirange.

CREATE FUNCTION internal.span(first_block integer, last_block integer) RETURNS int4multirange
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN first_block <= last_block THEN int4multirange(int4range(first_block, last_block + 1)) ELSE '{}' END;

-- Every write to a chain's data ends by locking its row here, which puts the writers in one order.
CREATE TABLE internal.progress (
  chain text PRIMARY KEY REFERENCES public.chains ON DELETE CASCADE,
  partition_size integer NOT NULL,
  floor integer, -- null until the first start against a node
  floor_is_set boolean NOT NULL DEFAULT false, -- by INDEX_FROM_BLOCK, which then overrules start_block
  retained_floor integer NOT NULL DEFAULT 1,
  tip integer NOT NULL DEFAULT 0,
  tip_id text,
  irreversible integer NOT NULL DEFAULT 0,
  node_head integer NOT NULL DEFAULT 0,
  node_irreversible integer NOT NULL DEFAULT 0,
  wanted int4multirange NOT NULL DEFAULT '{}',
  stored int4multirange NOT NULL DEFAULT '{}', -- pruned blocks stay in it
  skipped int4multirange NOT NULL DEFAULT '{}',
  unavailable int4multirange NOT NULL DEFAULT '{}',
  snapshots int4multirange NOT NULL DEFAULT '{}', -- first blocks of restored nodes: stored, with no row in blocks
  lower_bound integer NOT NULL DEFAULT 0,
  next_slice integer NOT NULL DEFAULT 0,
  reprocessed_from integer,
  whitelist_version integer NOT NULL DEFAULT 0,
  max_retained_blocks integer NOT NULL DEFAULT 0,
  endpoints jsonb NOT NULL DEFAULT '{}',
  committed_at timestamptz
) WITH (fillfactor = 20);

CREATE TABLE internal.coverage (
  app_id uuid NOT NULL,
  chain text NOT NULL,
  contract text NOT NULL,
  blocks int4multirange NOT NULL DEFAULT '{}',
  PRIMARY KEY (app_id, chain, contract),
  FOREIGN KEY (app_id, chain, contract) REFERENCES public.whitelists ON DELETE CASCADE
) WITH (fillfactor = 20);

-- Stored blocks that are to be stored again, for one contract or for '*'.
CREATE TABLE internal.rewrites (
  chain text NOT NULL REFERENCES internal.progress ON DELETE CASCADE,
  contract text NOT NULL,
  blocks int4multirange NOT NULL,
  PRIMARY KEY (chain, contract)
);

-- Contracts whose mapping changed after rows were stored.
CREATE TABLE internal.relabels (
  chain text NOT NULL REFERENCES internal.progress ON DELETE CASCADE,
  contract text NOT NULL,
  whitelist_version integer NOT NULL,
  PRIMARY KEY (chain, contract)
);

CREATE TABLE internal.leases (
  chain text NOT NULL,
  task text NOT NULL, -- 'head', 'backfill 1000', 'state eosio.token accounts', ...
  blocks int4multirange NOT NULL DEFAULT '{}',
  worker text NOT NULL, -- the application_name of the holder's connections
  token bigint GENERATED ALWAYS AS IDENTITY,
  renewed_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  timeout interval NOT NULL DEFAULT '10 s',
  PRIMARY KEY (chain, task)
);

CREATE TABLE internal.partitions (
  chain text NOT NULL REFERENCES internal.progress ON DELETE CASCADE,
  first_block integer NOT NULL,
  last_block integer NOT NULL,
  PRIMARY KEY (chain, first_block)
);

CREATE TABLE internal.forks (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  chain text NOT NULL REFERENCES internal.progress ON DELETE CASCADE,
  happened_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  first_block integer NOT NULL, -- the lowest block dropped
  previous text, -- the id of the block under it
  block_ids text[] NOT NULL -- the dropped ids, lowest first
);
CREATE INDEX forks_by_block ON internal.forks (chain, first_block);

-- An assumed version stands at the start of its block, and has global_sequence -1. One known only
-- from the block's account delta has 0.
CREATE TABLE internal.abi_versions (
  chain text NOT NULL REFERENCES internal.progress ON DELETE CASCADE,
  contract text COLLATE "C" NOT NULL,
  block_num integer NOT NULL,
  global_sequence bigint NOT NULL,
  raw bytea NOT NULL,
  abi_hash text NOT NULL,
  abi jsonb,
  decode_error text,
  tables text[] COLLATE "C" NOT NULL,
  read_at integer, -- the node's head when an assumed version was read
  read_at_id text,
  disproved boolean NOT NULL DEFAULT false, -- the ABI changed between block_num and read_at
  PRIMARY KEY (chain, contract, block_num, global_sequence)
);
CREATE INDEX abi_versions_by_block ON internal.abi_versions (chain, block_num);

-- An account starts with an empty ABI, which is worth knowing but is no version.
CREATE VIEW public.abis AS
SELECT chain, contract, block_num, greatest(global_sequence, 0) AS global_sequence, abi, raw, abi_hash, decode_error,
  global_sequence < 0 AS assumed, disproved
FROM internal.abi_versions v
WHERE raw <> '' OR global_sequence > 0 OR EXISTS (
  SELECT FROM internal.abi_versions e
  WHERE e.chain = v.chain AND e.contract = v.contract AND e.block_num < v.block_num AND e.global_sequence >= 0 AND e.raw <> '');
COMMENT ON VIEW public.abis IS 'Each version of each whitelisted contract''s ABI, with the block that set it.';

-- A table whose state did not come from genesis: it was read over RPC, or from a restored node.
CREATE TABLE internal.state_loads (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  chain text NOT NULL REFERENCES internal.progress ON DELETE CASCADE,
  contract text COLLATE "C" NOT NULL,
  "table" text COLLATE "C" NOT NULL, -- '*': the search for tables that the ABI lacks
  selection jsonb NOT NULL, -- the scopes that it is for
  stamp integer NOT NULL, -- every row was read at this block or later
  deltas_from integer NOT NULL, -- deltas from this block on outrank base rows; older ones do not
  whole_from integer NOT NULL, -- every row was read at this block or earlier
  unreadable text, -- why RPC cannot serve it; the row then counts for nothing else
  next_scope text COLLATE "C" DEFAULT '', -- null: all is read. Names sort as their numbers do.
  next_key numeric(20) NOT NULL DEFAULT 0,
  row_count bigint NOT NULL DEFAULT 0,
  UNIQUE (chain, contract, "table")
);

-- Which head the node had while a run of scopes was read, until that head is known to be final.
CREATE TABLE internal.state_reads (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  load_id bigint NOT NULL REFERENCES internal.state_loads ON DELETE CASCADE,
  first_scope text COLLATE "C" NOT NULL,
  head_nums integer[] NOT NULL,
  head_ids text[] NOT NULL,
  last_fork bigint NOT NULL -- the newest fork known when the read began
);

CREATE VIEW internal.entry_ranges AS
SELECT w.app_id, w.chain, w.contract, w.start_block, coalesce(c.blocks, '{}') AS covered,
  (p.wanted + CASE WHEN p.floor_is_set OR w.start_block = 0 THEN '{}' ELSE internal.span(w.start_block, p.floor) - p.skipped END)
    * int4multirange(int4range(greatest(w.start_block, p.retained_floor), NULL)) AS wanted
FROM public.whitelists w
JOIN internal.progress p USING (chain)
LEFT JOIN internal.coverage c USING (app_id, chain, contract);

-- The blocks in which a table's deltas are stored for all its whitelisted scopes. Null if no entry wants it yet.
CREATE FUNCTION internal.table_coverage(of_chain text, of_contract text, of_table text) RETURNS int4multirange
LANGUAGE sql STABLE AS $$
  SELECT range_intersect_agg(c.blocks) + coalesce(range_agg(c.blocks) FILTER (WHERE rule.every_scope AND w.exclude = '[]'), '{}')
  FROM public.whitelists w
  JOIN internal.coverage c USING (app_id, chain, contract)
  JOIN internal.progress p USING (chain),
  LATERAL (
    SELECT coalesce(r -> 'scopes', '["*"]') @> '["*"]' AS every_scope FROM jsonb_array_elements(w.tables) r
    WHERE of_table = '*' OR coalesce(r ->> 'table', r #>> '{}') IN ('*', of_table)
  ) rule
  WHERE w.chain = of_chain AND w.contract IN ('*', of_contract) AND w.start_block <= p.tip
$$;

-- How to work out a table's state at the end of block n: null if it is not known exactly, -1 for the
-- fold of its deltas alone, else the block from which its deltas count over its base rows.
CREATE FUNCTION internal.state_basis(of_chain text, of_contract text, of_table text, n integer) RETURNS integer
LANGUAGE sql STABLE AS $$
  SELECT CASE
    WHEN n > p.tip OR n < p.retained_floor - 1 THEN NULL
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
  LEFT JOIN internal.state_loads l ON l.chain = p.chain AND l.contract = of_contract AND l."table" = of_table AND l.unreadable IS NULL
  LEFT JOIN internal.rewrites r ON r.chain = p.chain AND r.contract = of_contract,
  LATERAL (SELECT internal.table_coverage(of_chain, of_contract, of_table) - p.snapshots AS blocks) known
  WHERE p.chain = of_chain
$$;

-- Whitelisted tables that may have rows: those that an ABI or a rule names, and those that were seen.
CREATE FUNCTION internal.known_tables(of_chain text) RETURNS TABLE (contract text, "table" text)
LANGUAGE sql STABLE AS $$
  WITH RECURSIVE seen (contract, "table") AS (
    (SELECT contract, "table" FROM public.table_deltas WHERE chain = of_chain ORDER BY 1, 2 LIMIT 1)
    UNION ALL
    SELECT following.* FROM seen, LATERAL (
      SELECT d.contract, d."table" FROM public.table_deltas d
      WHERE d.chain = of_chain AND (d.contract, d."table") > (seen.contract, seen."table") ORDER BY 1, 2 LIMIT 1
    ) following
  ), named (contract, "table") AS (
    SELECT * FROM seen
    UNION SELECT contract, "table" FROM internal.state_loads WHERE chain = of_chain
    UNION SELECT contract, unnest(tables) FROM internal.abi_versions WHERE chain = of_chain
    UNION SELECT contract, coalesce(r ->> 'table', r #>> '{}') FROM public.whitelists, jsonb_array_elements(tables) r WHERE chain = of_chain
  )
  SELECT * FROM named n
  WHERE n.contract <> '*' AND n."table" <> '*' AND internal.table_coverage(of_chain, n.contract, n."table") IS NOT NULL
$$;

CREATE VIEW public.block_gaps AS
WITH chain_ranges AS (
  SELECT p.chain, p.stored, p.unavailable, asked.wanted, internal.span(p.retained_floor, p.tip) AS kept,
    internal.span(least(lower(p.stored), lower(asked.wanted)), p.tip) - p.stored AS absent
  FROM internal.progress p, LATERAL (
    SELECT p.wanted + coalesce(range_agg(e.wanted), '{}') AS wanted FROM internal.entry_ranges e WHERE e.chain = p.chain
  ) asked
), lacking AS (
  SELECT chain, NULL AS contract, absent * wanted AS due, absent - wanted AS skipped FROM chain_ranges
  UNION ALL
  SELECT e.chain, e.contract, e.wanted * c.stored - e.covered,
    internal.span(nullif(e.start_block, 0), upper(c.kept) - 1) - e.wanted - e.covered - (c.absent - c.wanted)
  FROM internal.entry_ranges e JOIN chain_ranges c USING (chain)
  UNION ALL
  SELECT chain, contract, blocks, '{}' FROM internal.rewrites WHERE contract <> '*'
), merged AS (
  SELECT chain, contract, range_agg(due) AS due, range_agg(skipped) AS skipped FROM lacking GROUP BY chain, contract
)
SELECT m.chain, lower(gap) AS first_block, upper(gap) - 1 AS last_block, kind.reason, m.contract
FROM merged m JOIN chain_ranges c USING (chain),
  LATERAL (VALUES ('missing', m.due - c.unavailable), ('unavailable', m.due * c.unavailable), ('skipped', m.skipped)) kind (reason, blocks),
  unnest(kind.blocks * c.kept) gap;
COMMENT ON VIEW public.block_gaps IS 'Ranges that are not stored, or that one contract lacks, and why.';

CREATE VIEW public.sync_status AS
SELECT chain,
  greatest(node_head, tip) AS head_block,
  irreversible AS irreversible_block,
  lower((stored - snapshots) * internal.span(retained_floor, tip)) AS first_block,
  nullif(tip, 0) AS last_block,
  tip_id AS last_block_id,
  greatest(node_head - tip, 0) AS lag_blocks,
  floor AS floor_block,
  retained_floor,
  lower_bound,
  committed_at AS updated_at
FROM internal.progress;
COMMENT ON VIEW public.sync_status IS 'How far each chain is indexed.';

-- Blocks deleted by hand show as a gap at once. The janitor's scan finds what this cannot see,
-- such as a TRUNCATE or a DELETE on a partition.
CREATE FUNCTION internal.forget_deleted_blocks() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog AS $$
BEGIN
  PERFORM internal.forget_blocks(chain, range_agg(int4range(block_num, block_num + 1))) FROM deleted GROUP BY chain;
  RETURN NULL;
END $$;
CREATE TRIGGER forget_deleted_blocks AFTER DELETE ON public.blocks REFERENCING OLD TABLE AS deleted
FOR EACH STATEMENT WHEN (current_setting('shipgraph.writer', true) IS DISTINCT FROM 'on')
EXECUTE FUNCTION internal.forget_deleted_blocks();

CREATE FUNCTION internal.forget_blocks(of_chain text, lost int4multirange) RETURNS void LANGUAGE sql AS $$
  UPDATE internal.progress
  SET stored = stored - lost, snapshots = snapshots - lost, lower_bound = least(lower_bound, lower(lost) - 1)
  WHERE chain = of_chain;
  UPDATE internal.coverage SET blocks = blocks - lost WHERE chain = of_chain;
  UPDATE internal.rewrites SET blocks = blocks - lost WHERE chain = of_chain;
$$;
