-- The names that a chain's actions and deltas have, and where. With it the planner passes over the partitions in which
-- a contract was quiet, and finds an action or a table with no contract given. A name stays when its rows are gone.
CREATE TABLE internal.stored_names (
  chain text NOT NULL REFERENCES internal.progress ON DELETE CASCADE,
  relation text NOT NULL, -- actions or table_deltas
  name text COLLATE "C" NOT NULL,
  contract text COLLATE "C" NOT NULL,
  blocks int4multirange NOT NULL, -- whole partitions
  PRIMARY KEY (chain, relation, name, contract)
);
CREATE INDEX stored_names_by_contract ON internal.stored_names (contract);

-- Whether that list is complete. Null while the janitor completes it.
ALTER TABLE internal.progress ADD names_listed boolean DEFAULT false;
ALTER TABLE internal.progress ALTER names_listed SET DEFAULT true;

-- The transactions that wrote actions or deltas by hand, until the janitor has listed their names. A mark on
-- internal.progress, or a foreign key to it, would hold up every indexer for as long as such a transaction is open.
CREATE TABLE internal.unlisted_edits (
  chain text NOT NULL,
  transaction_id bigint NOT NULL,
  PRIMARY KEY (chain, transaction_id)
);

-- The chains whose list can be trusted.
CREATE VIEW internal.chains_with_names AS
SELECT chain FROM internal.progress WHERE names_listed AND chain NOT IN (SELECT chain FROM internal.unlisted_edits);

-- A process of an older release lists no names, and neither does an edit by hand.
CREATE FUNCTION internal.doubt_stored_names() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF TG_LEVEL = 'ROW' THEN
    NEW.names_listed := false;
  ELSE
    INSERT INTO internal.unlisted_edits SELECT chain, pg_current_xact_id()::text::bigint FROM internal.progress
    ON CONFLICT DO NOTHING;
  END IF;
  RETURN NEW;
END $$;
CREATE TRIGGER doubt_stored_names BEFORE UPDATE OF stored ON internal.progress FOR EACH ROW
WHEN (current_setting('shipgraph.writer', true) = 'on'
  AND current_setting('shipgraph.lists_deletes', true) IS DISTINCT FROM 'on')
EXECUTE FUNCTION internal.doubt_stored_names();
CREATE TRIGGER doubt_stored_names AFTER INSERT OR UPDATE OF contract, action ON internal.actions FOR EACH STATEMENT
WHEN (current_setting('shipgraph.writer', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION internal.doubt_stored_names();
CREATE TRIGGER doubt_stored_names AFTER INSERT OR UPDATE OF contract, "table" ON public.table_deltas FOR EACH STATEMENT
WHEN (current_setting('shipgraph.writer', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION internal.doubt_stored_names();
