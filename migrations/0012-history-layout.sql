-- The columns and indexes of history that differ from format 1. An index on ONLY the parent is a promise: the janitor
-- builds it for the partitions that are already there.

-- Two values are now stored in fewer bytes. `notified_list` stands in for `notified`, whose array header is larger than
-- a name. And `auth_sequence` is the bare number if it counts for the first actor of "authorization" alone.
ALTER TABLE internal.actions
  ADD creator_action_ordinal integer, -- null: stored before it was kept
  ADD notification_details jsonb, -- {"3": {"console": "hi"}}: by action_ordinal, the rest of a notification's trace
  ADD notified_list text COLLATE "C", -- alice,bob
  ADD notifications text; -- 2=107,3=12: the action_ordinal and recv_sequence for each account that was notified

-- A hash index keeps 4 bytes of an id, where a B-tree keeps 64. To have none, the view would have to join
-- `transactions`, and then a count or a max() of actions would read both tables whole.
CREATE INDEX actions_by_transaction_hash
ON ONLY internal.actions USING hash ((encode(transaction_id, 'hex') COLLATE "C"));
CREATE INDEX table_deltas_by_label ON ONLY public.table_deltas (left(primary_key, 128));

-- Where history is stored, the janitor drops the B-tree once it has built the hash index.
DO $$
BEGIN
  IF NOT EXISTS (SELECT FROM internal.partitions) THEN
    DROP INDEX internal.actions_by_transaction;
  END IF;
END $$;

ALTER TABLE internal.partitions
  ADD sealed_at timestamptz, -- null: not sealed
  ADD sealed_index_bytes bigint, -- the size of its indexes at that time
  ADD packed_indexes text[] NOT NULL DEFAULT '{}'; -- those that a sealing under way has rebuilt

CREATE OR REPLACE VIEW public.actions AS
SELECT chain, global_sequence, block_num, "timestamp", encode(transaction_id, 'hex') COLLATE "C" AS transaction_id,
  action_ordinal, parent, contract, action,
  coalesce(receiver, contract) AS receiver,
  ('[' || regexp_replace("authorization", '([^@,]*)@([^@,]*)', '{"actor":"\1","permission":"\2"}', 'g') || ']')::jsonb
    AS "authorization",
  coalesce(string_to_array(notified_list, ','), notified, '{}') AS notified,
  data, raw, decode_error, return_value,
  CASE WHEN act_digest IS NOT NULL THEN jsonb_build_object(
    'receiver', coalesce(receiver, contract),
    'act_digest', upper(encode(act_digest, 'hex')),
    'global_sequence', global_sequence::text,
    'recv_sequence', recv_sequence::text,
    'auth_sequence', CASE WHEN auth_sequence <> '' AND strpos(auth_sequence, '=') = 0
      THEN jsonb_build_array(
        jsonb_build_object('account', split_part("authorization", '@', 1), 'sequence', auth_sequence))
      ELSE ('[' || regexp_replace(auth_sequence, '([^=,]*)=(\d+)', '{"account":"\1","sequence":"\2"}', 'g') || ']')::jsonb
    END,
    'code_sequence', code_sequence,
    'abi_sequence', abi_sequence) END AS receipt,
  coalesce(account_ram_deltas, '[]') AS account_ram_deltas, account_disk_deltas, context_free, console,
  creator_action_ordinal,
  CASE
    WHEN notifications IS NOT NULL THEN (
      SELECT jsonb_agg(
        jsonb_strip_nulls(jsonb_build_object(
          'receiver', coalesce(notified[place], split_part(notified_list, ',', place::integer)),
          'action_ordinal', split_part(entry, '=', 1)::integer,
          'recv_sequence', nullif(split_part(entry, '=', 2), '')))
        || coalesce(notification_details -> split_part(entry, '=', 1), '{}') ORDER BY place)
      FROM string_to_table(notifications, ',') WITH ORDINALITY entries (entry, place))
    WHEN creator_action_ordinal IS NOT NULL AND notified_list IS NULL AND notified IS NULL THEN '[]'
  END AS notifications
FROM internal.actions;

CREATE OR REPLACE VIEW public.account_actions AS
SELECT b.account, a.*
FROM internal.account_blocks b
JOIN public.actions a ON a.chain = b.chain AND a.block_num = b.block_num AND a.global_sequence = ANY (b.sequences);

DO $$
DECLARE
  relation text;
BEGIN
  FOREACH relation IN ARRAY '{actions,account_actions}'::text[] LOOP
    EXECUTE format('COMMENT ON COLUMN public.%I.creator_action_ordinal IS %L', relation,
      'The action_ordinal of the action or notification that created it, or 0. Null if version 0.1.0 stored it.');
    EXECUTE format('COMMENT ON COLUMN public.%I.notifications IS %L', relation,
      'For each of notified, an object with receiver, action_ordinal and recv_sequence. Null if version 0.1.0 stored it.');
  END LOOP;
END $$;

-- A row of the account index tells which names its actions may have. Where the key holds that too, a filter on an
-- account and a name passes over hundreds of blocks with each page. A key that has rows is too dear to build again.
-- The highest bit is for no name: it is set if the account ran one of the actions, or was notified of one.
ALTER TABLE internal.account_blocks ADD name_bits integer; -- null: stored before it was kept
DO $$
BEGIN
  IF NOT EXISTS (SELECT FROM internal.partitions) THEN
    ALTER TABLE internal.account_blocks
      DROP CONSTRAINT account_blocks_pkey, ADD PRIMARY KEY (account, block_num, chain) INCLUDE (name_bits);
  END IF;
END $$;

CREATE FUNCTION internal.name_bits(contract text, action text) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
  digest bytea := sha256(convert_to(contract || ' ' || action, 'UTF8'));
BEGIN
  RETURN (1 << get_byte(digest, 0) % 31) | (1 << get_byte(digest, 1) % 31) | (1 << get_byte(digest, 2) % 31);
END $$;

-- A function in SQL is planned without its arguments, so it would lock and plan every partition.
CREATE OR REPLACE FUNCTION internal.index_accounts(of_chain text, first_block integer, last_block integer) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
BEGIN
  DELETE FROM internal.account_blocks WHERE chain = of_chain AND block_num BETWEEN first_block AND last_block;
  EXECUTE 'INSERT INTO internal.account_blocks (block_num, chain, account, sequences, name_bits) ' || internal.gathered(
    'block_num integer, chain text, account text, sequences bigint[], name_bits integer', format($entries$
    SELECT a.block_num, %1$L::text, involved.account, array_agg(a.global_sequence ORDER BY a.global_sequence),
      bit_or(bits | ((involved.account = ANY (
        ARRAY[coalesce(a.receiver, a.contract)] || a.notified || string_to_array(a.notified_list, ',')))::integer << 31))
    FROM internal.actions a, internal.name_bits(a.contract, a.action) bits, LATERAL (
      SELECT unnest(
        ARRAY[a.contract, coalesce(a.receiver, a.contract)] || a.notified || string_to_array(a.notified_list, ','))
      UNION SELECT split_part(unnest(string_to_array(a."authorization", ',')), '@', 1)
    ) involved (account)
    WHERE a.chain = %1$L AND a.block_num BETWEEN %2$s AND %3$s
    GROUP BY a.block_num, involved.account$entries$, of_chain, first_block, last_block));
END $$;

-- It writes the long forms, which hold any text.
CREATE OR REPLACE FUNCTION internal.write_action() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
  receivers text[] := ARRAY(SELECT n ->> 'receiver' FROM jsonb_array_elements(NEW.notifications) n);
BEGIN
  NEW.notified := coalesce(NEW.notified, receivers);
  IF NEW.notifications IS NOT NULL AND NEW.notified <> receivers COLLATE "C" THEN
    IF NEW.notifications IS DISTINCT FROM OLD.notifications THEN
      RAISE EXCEPTION 'the receivers of notifications must be the accounts of notified, in the same order';
    END IF;
    NEW.notifications := NULL;
  END IF;
  IF EXISTS (
    SELECT FROM jsonb_array_elements(NEW.notifications) n
    WHERE n ->> 'action_ordinal' IS NULL OR coalesce(n ->> 'recv_sequence', '0') !~ '^[0-9]+$'
  ) THEN
    RAISE EXCEPTION 'each of notifications needs an action_ordinal, and its recv_sequence must be a number';
  END IF;
  IF TG_OP = 'UPDATE' THEN
    DELETE FROM internal.actions
    WHERE chain = OLD.chain AND block_num = OLD.block_num AND global_sequence = OLD.global_sequence;
  END IF;
  INSERT INTO internal.actions (
    global_sequence, parent, "timestamp", recv_sequence, block_num, action_ordinal, code_sequence, abi_sequence,
    context_free, chain, contract, action, receiver, transaction_id, "authorization", notified, data, raw, decode_error,
    return_value, act_digest, auth_sequence, account_ram_deltas, account_disk_deltas, console, creator_action_ordinal,
    notifications, notification_details)
  SELECT NEW.global_sequence, coalesce(NEW.parent, 0),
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
    nullif(NEW.account_ram_deltas, '[]'), NEW.account_disk_deltas, NEW.console, NEW.creator_action_ordinal,
    string_agg(concat_ws('=', ordinal, n ->> 'recv_sequence'), ',' ORDER BY place),
    jsonb_object_agg(ordinal, details) FILTER (WHERE details <> '{}')
  FROM jsonb_array_elements(NEW.notifications) WITH ORDINALITY entries (n, place),
    LATERAL (SELECT (n ->> 'action_ordinal')::integer, n - '{receiver,action_ordinal,recv_sequence}'::text[])
      parts (ordinal, details);
  PERFORM internal.index_accounts(NEW.chain, NEW.block_num, NEW.block_num);
  RETURN NEW;
END $$;

-- An account's actions are counted from the account index, so those that are deleted by hand must leave it.
CREATE FUNCTION internal.unindex_deleted_actions() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  gone record;
BEGIN
  FOR gone IN SELECT chain, block_num, array_agg(global_sequence) AS sequences FROM deleted GROUP BY 1, 2 LOOP
    DELETE FROM internal.account_blocks
    WHERE chain = gone.chain AND block_num = gone.block_num AND sequences <@ gone.sequences;
    UPDATE internal.account_blocks
    SET sequences = ARRAY(SELECT one FROM unnest(sequences) one WHERE one <> ALL (gone.sequences) ORDER BY one)
    WHERE chain = gone.chain AND block_num = gone.block_num AND sequences && gone.sequences;
  END LOOP;
  RETURN NULL;
END $$;
CREATE TRIGGER unindex_deleted_actions AFTER DELETE ON internal.actions REFERENCING OLD TABLE AS deleted
FOR EACH STATEMENT WHEN (current_setting('shipgraph.writer', true) IS DISTINCT FROM 'on')
EXECUTE FUNCTION internal.unindex_deleted_actions();
