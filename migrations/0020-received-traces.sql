-- What is needed to tell whether the traces that an account received are all there.

ALTER TABLE internal.progress ADD upgrade_block integer; -- null: version 0.1.0 stored nothing
UPDATE internal.progress SET upgrade_block = tip WHERE tip > 0;

CREATE OR REPLACE VIEW public.sync_status AS
SELECT chain,
  greatest(node_head, tip) AS head_block,
  irreversible AS irreversible_block,
  lower((stored - (snapshots - snapshots_with_actions)) * internal.span(retained_floor, tip)) AS first_block,
  nullif(tip, 0) AS last_block,
  tip_id AS last_block_id,
  greatest(node_head - tip, 0) AS lag_blocks,
  floor AS floor_block,
  retained_floor,
  lower_bound,
  committed_at AS updated_at,
  upgrade_block,
  to_jsonb(ARRAY(
    SELECT generate_series(lower(run), upper(run) - 1)
    FROM unnest((snapshots - snapshots_with_actions) * internal.span(retained_floor, tip)) run
  )) AS blocks_without_actions
FROM internal.progress;
COMMENT ON COLUMN public.sync_status.upgrade_block IS 'The last block that version 0.1.0 stored, if it stored any.';
COMMENT ON COLUMN public.sync_status.blocks_without_actions IS
  'The numbers of the stored blocks that lack their actions, since each is the first of a restored node.';

-- Stands in for a recv_sequence that is null, and fails.
CREATE FUNCTION internal.unknown_recv_sequence(of_chain text, block integer) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
BEGIN
  PERFORM internal.omitted_receipt(of_chain, block);
  PERFORM internal.refuse('history-incomplete', format(
    'version 0.1.0 stored the blocks %s to %s of %s without the recv_sequence of notifications: '
      || 'run `shipgraph index --rewrite --from %1$s --to %2$s`',
    least(first_block, block), greatest(upgrade_block, block), of_chain))
  FROM jsonb_to_record(internal.facts_of(of_chain)) AS (first_block integer, upgrade_block integer);
  RETURN NULL;
END $$;
