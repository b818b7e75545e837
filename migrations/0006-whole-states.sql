-- A node puts its whole state in the first block of its state log. `snapshots` lists the stored blocks of that kind.
-- Those of a restored node have nothing else. Those of a node that turned the log on late have their row in blocks
-- and their actions, and are in `snapshots_with_actions` too.

ALTER TABLE internal.progress
  ADD snapshots_with_actions int4multirange NOT NULL DEFAULT '{}',
  ADD snapshots_known boolean NOT NULL DEFAULT false; -- false: the janitor has yet to look for ones stored unnoticed
ALTER TABLE internal.progress ALTER snapshots_known SET DEFAULT true;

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
  committed_at AS updated_at
FROM internal.progress;

-- By a hash of its URL, the block with whose whole state an endpoint's log was seen to begin.
ALTER TABLE internal.progress ADD logs_begun_at jsonb NOT NULL DEFAULT '{}';
