-- A node puts its whole state in the first block of its state log. `snapshots` lists the stored blocks of that kind.
-- Those of a restored node have nothing else. Those of a node that turned the log on late have their row in blocks
-- and their actions, and are in `snapshots_with_actions` too.

ALTER TABLE internal.progress
  ADD snapshots_with_actions int4multirange NOT NULL DEFAULT '{}',
  ADD snapshots_known boolean NOT NULL DEFAULT false; -- false: the janitor has yet to look for ones stored unnoticed
ALTER TABLE internal.progress ALTER snapshots_known SET DEFAULT true;

-- By a hash of its URL, the block with whose whole state an endpoint's log was seen to begin.
ALTER TABLE internal.progress ADD logs_begun_at jsonb NOT NULL DEFAULT '{}';
