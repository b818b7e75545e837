-- A comment on every column of the public relations, for psql's \d+ and for other database tools.

COMMENT ON TABLE public.mappings IS 'How primary_key is formatted, and which ABIs are overridden.';

COMMENT ON COLUMN public.chains.chain_name IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.chains.chain_id IS 'The id of the chain, in hex.';
COMMENT ON COLUMN public.chains.rpc_endpoint IS 'The scheme, host and port of its RPC node.';
COMMENT ON COLUMN public.chains.chain IS 'The same as chain_name, for joins with USING (chain).';

COMMENT ON COLUMN public.manifests.app_id IS 'The id of the app. By default, it is derived from the name.';
COMMENT ON COLUMN public.manifests.app_name IS 'The name of the app.';
COMMENT ON COLUMN public.manifests.description IS 'What the app is, from its manifest.';
COMMENT ON COLUMN public.manifests.url IS 'The address of the app, from its manifest.';

COMMENT ON COLUMN public.whitelists.app_id IS 'The app that wants this contract. See manifests.';
COMMENT ON COLUMN public.whitelists.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.whitelists.contract IS 'The account of the contract, or * for all.';
COMMENT ON COLUMN public.whitelists.start_block IS
  'The first block that the app wants, or 0 for sync_status.floor_block.';
COMMENT ON COLUMN public.whitelists.actions IS 'Which actions to store, as in the manifest.';
COMMENT ON COLUMN public.whitelists.tables IS 'Which tables and scopes to store, as in the manifest.';
COMMENT ON COLUMN public.whitelists.accounts IS
  'If set, only actions that these accounts authorised or were notified of are stored.';
COMMENT ON COLUMN public.whitelists.exclude IS
  'The rules of the manifest for what not to store. They win over the other columns.';
COMMENT ON COLUMN public.whitelists.history_ready IS
  'Whether all the history and state that this entry wants are stored.';

COMMENT ON COLUMN public.mappings.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.mappings.contract IS 'The account of the contract.';
COMMENT ON COLUMN public.mappings.contract_type IS 'The type that the mapping file gives, for ChainGraph.';
COMMENT ON COLUMN public.mappings.tables IS
  'For each table, how primary_key is formatted and which fields are indexed.';
COMMENT ON COLUMN public.mappings.abi IS
  'The ABI that the mapping file gives, for ChainGraph. The ABIs in force are in abis.';
COMMENT ON COLUMN public.mappings.abi_overrides IS 'ABIs that replace the published one for a range of blocks.';

COMMENT ON COLUMN public.api_users.id IS 'The number of the key.';
COMMENT ON COLUMN public.api_users.account IS 'The name that the key was given.';
COMMENT ON COLUMN public.api_users.api_key IS 'The SHA-256 of the key, in hex. The key itself is not stored.';
COMMENT ON COLUMN public.api_users.domain_names IS
  'The origins that may use the key, comma-separated. Empty means any.';
COMMENT ON COLUMN public.api_users.requests_per_second IS
  'The rate limit of this key. Null means MAX_REQUESTS_PER_SECOND.';
COMMENT ON COLUMN public.api_users.max_subscriptions IS
  'Its limit of subscriptions on one connection. Null means MAX_SUBSCRIPTIONS.';
COMMENT ON COLUMN public.api_users.created_at IS 'When the key was made.';
COMMENT ON COLUMN public.api_users.updated_at IS 'When shipgraph last wrote this row.';

COMMENT ON COLUMN public.blocks.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.blocks.block_num IS 'The number of the block.';
COMMENT ON COLUMN public.blocks.block_id IS 'The id of the block, in lower-case hex.';
COMMENT ON COLUMN public.blocks.previous IS 'The id of the block before it.';
COMMENT ON COLUMN public.blocks."timestamp" IS 'When the block was produced.';
COMMENT ON COLUMN public.blocks.producer IS 'The account that produced it.';
COMMENT ON COLUMN public.blocks.irreversible IS 'Whether it is known to be final, so that no fork can undo it.';

COMMENT ON COLUMN public.transactions.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.transactions.transaction_id IS 'The id of the transaction, in lower-case hex.';
COMMENT ON COLUMN public.transactions.block_num IS 'The block in which it ran.';
COMMENT ON COLUMN public.transactions.cpu_usage_us IS 'The CPU time that it was billed, in microseconds.';
COMMENT ON COLUMN public.transactions.net_usage_words IS 'The NET that it was billed, in words of 8 bytes.';
COMMENT ON COLUMN public.transactions.net_usage IS 'The NET that it used, in bytes.';

COMMENT ON COLUMN public.actions.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.actions.global_sequence IS
  'Its place in the chain''s order of execution. A fork can give the number to another action.';
COMMENT ON COLUMN public.actions.block_num IS 'The block in which it ran.';
COMMENT ON COLUMN public.actions."timestamp" IS 'The time of its block.';
COMMENT ON COLUMN public.actions.transaction_id IS 'The id of its transaction, in lower-case hex.';
COMMENT ON COLUMN public.actions.action_ordinal IS
  'Its place in the order in which its transaction created actions, from 1.';
COMMENT ON COLUMN public.actions.parent IS 'The global_sequence of the action that caused it, or 0.';
COMMENT ON COLUMN public.actions.contract IS 'The account of the contract.';
COMMENT ON COLUMN public.actions.action IS 'The name of the action.';
COMMENT ON COLUMN public.actions.receiver IS 'The account whose code ran it. It is nearly always the contract.';
COMMENT ON COLUMN public.actions."authorization" IS 'Who authorised it: a list of objects with actor and permission.';
COMMENT ON COLUMN public.actions.notified IS 'The accounts that were notified of it, in order.';
COMMENT ON COLUMN public.actions.data IS 'The decoded data, or {} if it cannot be decoded.';
COMMENT ON COLUMN public.actions.raw IS 'The original bytes, if data does not show them exactly. Otherwise null.';
COMMENT ON COLUMN public.actions.decode_error IS 'Why the data cannot be decoded. Null if it can.';
COMMENT ON COLUMN public.actions.return_value IS
  'What it returned: decoded if that loses nothing, and otherwise in hex.';
COMMENT ON COLUMN public.actions.receipt IS 'The node''s receipt for it, with the digest and the sequence numbers.';
COMMENT ON COLUMN public.actions.account_ram_deltas IS 'The RAM that it took or freed, for each account.';
COMMENT ON COLUMN public.actions.account_disk_deltas IS
  'The disk space that it took or freed. Only EOSIO 2.1 reports this.';
COMMENT ON COLUMN public.actions.context_free IS 'Whether it is a context-free action.';
COMMENT ON COLUMN public.actions.console IS 'What the contract printed, if the node records that.';

COMMENT ON COLUMN public.account_actions.account IS
  'An account that authorised the action, ran it or was notified of it.';

COMMENT ON COLUMN public.table_rows.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.table_rows.contract IS 'The account of the contract.';
COMMENT ON COLUMN public.table_rows."table" IS 'The name of the contract''s table.';
COMMENT ON COLUMN public.table_rows.scope IS 'The scope of the row, formatted as a name.';
COMMENT ON COLUMN public.table_rows.row_key IS
  'The chain''s own key of the row, a uint64. It is unique within a scope.';
COMMENT ON COLUMN public.table_rows.primary_key IS
  'The label that a mapping gives the row, or else row_key in decimal. It need not be unique.';
COMMENT ON COLUMN public.table_rows.payer IS 'The account that pays for the row''s RAM.';
COMMENT ON COLUMN public.table_rows.data IS 'The decoded data, or {} if it cannot be decoded.';
COMMENT ON COLUMN public.table_rows.raw IS 'The original bytes, if data does not show them exactly. Otherwise null.';
COMMENT ON COLUMN public.table_rows.decode_error IS 'Why the data cannot be decoded. Null if it can.';
COMMENT ON COLUMN public.table_rows.block_num IS
  'The block that last wrote the row. For a row read over RPC, the block at which the load began.';

COMMENT ON COLUMN public.table_deltas.block_num IS 'The block in which the row changed.';
COMMENT ON COLUMN public.table_deltas.present IS
  'False if the row was deleted. The other columns then show the row as it last was.';

COMMENT ON COLUMN public.abis.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.abis.contract IS 'The account of the contract.';
COMMENT ON COLUMN public.abis.block_num IS 'The block from which this version holds.';
COMMENT ON COLUMN public.abis.global_sequence IS 'That of the setabi action that set it, or 0 if that is not known.';
COMMENT ON COLUMN public.abis.abi IS 'The ABI as JSON, or null if its bytes are not a valid ABI.';
COMMENT ON COLUMN public.abis.raw IS 'The bytes of the ABI.';
COMMENT ON COLUMN public.abis.abi_hash IS 'The SHA-256 of those bytes, in hex.';
COMMENT ON COLUMN public.abis.decode_error IS 'Why the bytes are not a valid ABI. Null if they are.';
COMMENT ON COLUMN public.abis.assumed IS 'Whether it was read from the node later, and not seen being set.';
COMMENT ON COLUMN public.abis.disproved IS
  'Whether it is assumed, and the ABI is known to have changed before it was read.';

COMMENT ON COLUMN public.block_gaps.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.block_gaps.first_block IS 'The first block of the gap.';
COMMENT ON COLUMN public.block_gaps.last_block IS 'The last block of the gap.';
COMMENT ON COLUMN public.block_gaps.reason IS
  'missing (being fetched), unavailable (no node holds it) or skipped (by INDEX_FROM_BLOCK).';
COMMENT ON COLUMN public.block_gaps.contract IS
  'The contract whose data is lacking. Null if the blocks are not stored at all.';

COMMENT ON COLUMN public.sync_status.chain IS 'The name of the chain, as in CHAIN_NAME.';
COMMENT ON COLUMN public.sync_status.head_block IS 'The node''s newest block, as last seen by the indexer.';
COMMENT ON COLUMN public.sync_status.irreversible_block IS 'The highest stored block that is known to be final.';
COMMENT ON COLUMN public.sync_status.first_block IS 'The lowest stored block.';
COMMENT ON COLUMN public.sync_status.last_block IS 'The highest stored block.';
COMMENT ON COLUMN public.sync_status.last_block_id IS 'The id of last_block.';
COMMENT ON COLUMN public.sync_status.lag_blocks IS 'How many blocks last_block is behind head_block.';
COMMENT ON COLUMN public.sync_status.floor_block IS
  'The block from which the chain is indexed. A start_block can reach below it.';
COMMENT ON COLUMN public.sync_status.retained_floor IS 'Retention has dropped the history below this block.';
COMMENT ON COLUMN public.sync_status.lower_bound IS 'The history is known to be complete up to this block.';
COMMENT ON COLUMN public.sync_status.updated_at IS 'When the last block was stored.';

-- The other columns of these two are those of the relation that each is made from.
DO $$
DECLARE
  shared record;
BEGIN
  FOR shared IN
    SELECT pair.target, own.attname, col_description(original.attrelid, original.attnum) AS comment
    FROM (VALUES ('account_actions', 'actions'), ('table_deltas', 'table_rows')) pair (target, source)
    JOIN pg_attribute own ON own.attrelid = ('public.' || pair.target)::regclass AND own.attnum > 0
    JOIN pg_attribute original
      ON original.attrelid = ('public.' || pair.source)::regclass AND original.attname = own.attname
    WHERE col_description(own.attrelid, own.attnum) IS NULL
  LOOP
    EXECUTE format('COMMENT ON COLUMN public.%I.%I IS %L', shared.target, shared.attname, shared.comment);
  END LOOP;
END $$;
