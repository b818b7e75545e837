-- Blocks, transactions, actions and table rows. Names and ids are ASCII, so they compare as bytes.

CREATE TABLE public.blocks (
  chain text COLLATE "C" NOT NULL,
  block_num integer NOT NULL,
  block_id text COLLATE "C" NOT NULL,
  previous text COLLATE "C",
  "timestamp" timestamptz NOT NULL,
  producer text COLLATE "C" NOT NULL,
  irreversible boolean NOT NULL DEFAULT false,
  PRIMARY KEY (block_num, chain)
) PARTITION BY LIST (chain);
CREATE INDEX blocks_by_time ON public.blocks ("timestamp");
COMMENT ON TABLE public.blocks IS 'Every stored block, whether or not it holds anything whitelisted.';

CREATE TABLE public.transactions (
  chain text COLLATE "C" NOT NULL,
  transaction_id text COLLATE "C" NOT NULL,
  block_num integer NOT NULL,
  cpu_usage_us integer,
  net_usage_words integer,
  net_usage integer,
  PRIMARY KEY (transaction_id, block_num, chain)
) PARTITION BY LIST (chain);
CREATE INDEX transactions_by_block ON public.transactions (block_num);
COMMENT ON TABLE public.transactions IS 'Executed transactions that have a stored action.';

-- As jsonb, a receipt and an authorization are larger than all the rest of an action, so they are kept
-- in pieces and the view puts them together. Fixed-width columns come first, which saves padding.
CREATE TABLE internal.actions (
  global_sequence bigint NOT NULL,
  parent bigint NOT NULL,
  "timestamp" timestamptz NOT NULL,
  recv_sequence bigint,
  block_num integer NOT NULL,
  action_ordinal integer NOT NULL,
  code_sequence integer,
  abi_sequence integer,
  context_free boolean,
  chain text COLLATE "C" NOT NULL,
  contract text COLLATE "C" NOT NULL,
  action text COLLATE "C" NOT NULL,
  receiver text COLLATE "C", -- null: the contract
  transaction_id bytea NOT NULL,
  "authorization" text NOT NULL, -- alice@active,bob@owner
  notified text[] COLLATE "C", -- null: nobody
  data jsonb NOT NULL,
  raw bytea,
  decode_error text,
  return_value jsonb,
  act_digest bytea,
  auth_sequence text, -- alice=7,bob=12
  account_ram_deltas jsonb, -- null: none
  account_disk_deltas jsonb,
  console text,
  PRIMARY KEY (global_sequence, block_num, chain)
) PARTITION BY LIST (chain);
CREATE INDEX actions_by_block ON internal.actions (block_num);
CREATE INDEX actions_by_name ON internal.actions (contract, action, global_sequence);
CREATE INDEX actions_by_transaction ON internal.actions ((encode(transaction_id, 'hex') COLLATE "C"));
CREATE INDEX actions_by_data ON internal.actions USING gin (data jsonb_path_ops);

CREATE VIEW public.actions AS
SELECT chain, global_sequence, block_num, "timestamp", encode(transaction_id, 'hex') COLLATE "C" AS transaction_id,
  action_ordinal, parent, contract, action,
  coalesce(receiver, contract) AS receiver,
  ('[' || regexp_replace("authorization", '([^@,]*)@([^@,]*)', '{"actor":"\1","permission":"\2"}', 'g') || ']')::jsonb AS "authorization",
  coalesce(notified, '{}') AS notified,
  data, raw, decode_error, return_value,
  CASE WHEN act_digest IS NOT NULL THEN jsonb_build_object(
    'receiver', coalesce(receiver, contract),
    'act_digest', upper(encode(act_digest, 'hex')),
    'global_sequence', global_sequence::text,
    'recv_sequence', recv_sequence::text,
    'auth_sequence',
      ('[' || regexp_replace(auth_sequence, '([^=,]*)=(\d+)', '{"account":"\1","sequence":"\2"}', 'g') || ']')::jsonb,
    'code_sequence', code_sequence,
    'abi_sequence', abi_sequence) END AS receipt,
  coalesce(account_ram_deltas, '[]') AS account_ram_deltas, account_disk_deltas, context_free, console
FROM internal.actions;
COMMENT ON VIEW public.actions IS 'One row for each executed action. A notification is no row: see notified.';

-- The account index. One row for an account and a block is a sixth of the rows of one for each action.
CREATE TABLE internal.account_blocks (
  block_num integer NOT NULL,
  chain text COLLATE "C" NOT NULL,
  account text COLLATE "C" NOT NULL,
  sequences bigint[] NOT NULL,
  PRIMARY KEY (account, block_num, chain)
) PARTITION BY LIST (chain);
CREATE INDEX account_blocks_by_block ON internal.account_blocks (block_num);

CREATE VIEW public.account_actions AS
SELECT b.account, a.*
FROM internal.account_blocks b
JOIN public.actions a ON a.chain = b.chain AND a.block_num = b.block_num AND a.global_sequence = ANY (b.sequences);
COMMENT ON VIEW public.account_actions IS 'Each action once for every account that authorised it, ran it or was notified of it.';

CREATE FUNCTION internal.index_accounts(of_chain text, first_block integer, last_block integer) RETURNS void
LANGUAGE sql AS $$
  DELETE FROM internal.account_blocks WHERE chain = of_chain AND block_num BETWEEN first_block AND last_block;
  INSERT INTO internal.account_blocks (block_num, chain, account, sequences)
  SELECT a.block_num, of_chain, involved.account, array_agg(a.global_sequence ORDER BY a.global_sequence)
  FROM internal.actions a, LATERAL (
    SELECT unnest(ARRAY[a.contract, coalesce(a.receiver, a.contract)] || a.notified)
    UNION SELECT split_part(unnest(string_to_array(a."authorization", ',')), '@', 1)
  ) involved (account)
  WHERE a.chain = of_chain AND a.block_num BETWEEN first_block AND last_block
  GROUP BY a.block_num, involved.account;
$$;

CREATE FUNCTION internal.write_action() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  IF TG_OP = 'UPDATE' THEN
    DELETE FROM internal.actions
    WHERE chain = OLD.chain AND block_num = OLD.block_num AND global_sequence = OLD.global_sequence;
  END IF;
  INSERT INTO internal.actions VALUES (
    NEW.global_sequence, coalesce(NEW.parent, 0),
    coalesce(NEW."timestamp", (SELECT "timestamp" FROM public.blocks WHERE chain = NEW.chain AND block_num = NEW.block_num)),
    (NEW.receipt ->> 'recv_sequence')::bigint, NEW.block_num, coalesce(NEW.action_ordinal, 1),
    (NEW.receipt ->> 'code_sequence')::integer, (NEW.receipt ->> 'abi_sequence')::integer,
    NEW.context_free, NEW.chain, NEW.contract, NEW.action, nullif(NEW.receiver, NEW.contract),
    decode(NEW.transaction_id, 'hex'),
    (SELECT coalesce(string_agg((p ->> 'actor') || '@' || (p ->> 'permission'), ','), '') FROM jsonb_array_elements(NEW."authorization") p),
    nullif(NEW.notified, '{}'), coalesce(NEW.data, '{}'), NEW.raw, NEW.decode_error,
    NEW.return_value, decode(NEW.receipt ->> 'act_digest', 'hex'),
    (SELECT coalesce(string_agg((s ->> 'account') || '=' || (s ->> 'sequence'), ','), '')
     FROM jsonb_array_elements(NEW.receipt -> 'auth_sequence') s),
    nullif(NEW.account_ram_deltas, '[]'), NEW.account_disk_deltas, NEW.console);
  PERFORM internal.index_accounts(NEW.chain, NEW.block_num, NEW.block_num);
  RETURN NEW;
END $$;
CREATE TRIGGER write_action INSTEAD OF INSERT OR UPDATE ON public.actions
FOR EACH ROW EXECUTE FUNCTION internal.write_action();

CREATE TABLE public.table_rows (
  chain text COLLATE "C" NOT NULL,
  contract text COLLATE "C" NOT NULL,
  "table" text COLLATE "C" NOT NULL,
  scope text COLLATE "C" NOT NULL,
  row_key numeric(20) NOT NULL,
  primary_key text COLLATE "C" NOT NULL,
  payer text COLLATE "C",
  data jsonb NOT NULL,
  raw bytea,
  decode_error text,
  block_num integer NOT NULL DEFAULT 0,
  PRIMARY KEY (contract, "table", scope, row_key, chain)
) WITH (autovacuum_vacuum_scale_factor = 0.05);
-- A contract chooses the label, and a B-tree entry holds 2,704 bytes at most.
CREATE INDEX table_rows_by_label ON public.table_rows (left(primary_key, 128), contract, "table");
CREATE INDEX table_rows_by_scope ON public.table_rows (scope);
CREATE INDEX table_rows_by_data ON public.table_rows USING gin (data jsonb_path_ops);
COMMENT ON TABLE public.table_rows IS 'The current state of the whitelisted contract tables.';

CREATE TABLE public.table_deltas (
  LIKE public.table_rows,
  present boolean NOT NULL,
  PRIMARY KEY (contract, "table", scope, row_key, block_num, chain)
) PARTITION BY LIST (chain);
CREATE INDEX table_deltas_by_block ON public.table_deltas (block_num);
COMMENT ON TABLE public.table_deltas IS 'A row''s last change in each block. A delete carries the row as it last was.';

-- Versions of rows that table_deltas does not hold: those loaded over RPC, and the last ones of
-- pruned partitions. A row of table_rows is always its newest delta or, failing that, its base row.
CREATE TABLE internal.base_rows (
  LIKE public.table_rows,
  PRIMARY KEY (contract, "table", scope, row_key, chain)
);
