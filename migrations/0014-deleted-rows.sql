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
CREATE INDEX deleted_rows_by_block ON internal.deleted_rows (block_num);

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
