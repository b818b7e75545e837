-- The columns and indexes of history that differ from format 1. An index on ONLY the parent is a promise: a partition
-- that is attached later gets it at once, and the janitor builds it for those that were there before.

ALTER TABLE internal.actions
  ADD creator_action_ordinal integer, -- null: stored before it was kept
  ADD notification_details jsonb, -- {"3": {"console": "hi"}}: by action_ordinal, the rest of a notification's trace
  ADD notifications text; -- 2=107,3=12: the action_ordinal and recv_sequence for each of `notified`

-- Within a block, three characters tell nearly all transactions apart, and they fit in the padding of an index entry.
CREATE INDEX actions_by_block_and_transaction
ON ONLY internal.actions (block_num, left(encode(transaction_id, 'hex') COLLATE "C", 3));
CREATE INDEX table_deltas_by_label ON ONLY public.table_deltas (left(primary_key, 128));

-- The first of them replaces two. Where history is stored, the janitor drops those once it has built that one.
DO $$
BEGIN
  IF NOT EXISTS (SELECT FROM internal.partitions) THEN
    DROP INDEX internal.actions_by_block, internal.actions_by_transaction;
  END IF;
END $$;

ALTER TABLE internal.partitions
  ADD sealed_at timestamptz, -- null: not sealed
  ADD sealed_index_bytes bigint, -- the size of its indexes at that time
  ADD packed_indexes text[] NOT NULL DEFAULT '{}'; -- those that a sealing under way has rebuilt

-- The actions as shipgraph itself reads them.
CREATE VIEW internal.action_rows AS
SELECT chain, global_sequence, block_num, "timestamp", encode(transaction_id, 'hex') COLLATE "C" AS transaction_id,
  action_ordinal, parent, contract, action,
  coalesce(receiver, contract) AS receiver,
  ('[' || regexp_replace("authorization", '([^@,]*)@([^@,]*)', '{"actor":"\1","permission":"\2"}', 'g') || ']')::jsonb
    AS "authorization",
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
