-- A row that is not in table_rows was deleted or never seen. This tells a backfill which, with no search of the deltas.
CREATE TABLE internal.deleted_rows (
  block_num integer NOT NULL, -- of its newest delete
  chain text COLLATE "C" NOT NULL,
  contract text COLLATE "C" NOT NULL,
  "table" text COLLATE "C" NOT NULL,
  scope text COLLATE "C" NOT NULL,
  row_key numeric(20) NOT NULL,
  PRIMARY KEY (contract, "table", scope, row_key, chain)
);

-- Up to this block, deleted_rows may lack a delete. The janitor brings it down to 0.
ALTER TABLE internal.progress ADD deletes_unlisted_to integer NOT NULL DEFAULT 0;
UPDATE internal.progress SET deletes_unlisted_to = tip;

-- A process of an older release may go on writing after this migration, and it lists no deletes.
CREATE FUNCTION internal.doubt_deleted_rows() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  NEW.deletes_unlisted_to := greatest(OLD.deletes_unlisted_to, OLD.tip, NEW.tip);
  RETURN NEW;
END $$;
CREATE TRIGGER doubt_deleted_rows BEFORE UPDATE OF stored ON internal.progress FOR EACH ROW
WHEN (current_setting('shipgraph.writer', true) = 'on'
  AND current_setting('shipgraph.lists_deletes', true) IS DISTINCT FROM 'on')
EXECUTE FUNCTION internal.doubt_deleted_rows();

-- A function in SQL is planned without its arguments, so it would lock and plan every partition.
CREATE OR REPLACE FUNCTION internal.index_accounts(of_chain text, first_block integer, last_block integer) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
BEGIN
  DELETE FROM internal.account_blocks
  WHERE chain = of_chain COLLATE "C" AND block_num BETWEEN first_block AND last_block;
  INSERT INTO internal.account_blocks (block_num, chain, account, sequences)
  SELECT a.block_num, of_chain, involved.account, array_agg(a.global_sequence ORDER BY a.global_sequence)
  FROM internal.actions a, LATERAL (
    SELECT unnest(ARRAY[a.contract, coalesce(a.receiver, a.contract)] || a.notified)
    UNION SELECT split_part(unnest(string_to_array(a."authorization", ',')), '@', 1)
  ) involved (account)
  WHERE a.chain = of_chain COLLATE "C" AND a.block_num BETWEEN first_block AND last_block
  GROUP BY a.block_num, involved.account;
END $$;
