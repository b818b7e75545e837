-- Every change is announced on the channel `shipgraph`. The indexer says just which rows it touched,
-- and sets shipgraph.writer to silence the coarse triggers on chain data, which are for edits by hand.

CREATE FUNCTION internal.announce() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_notify('shipgraph', json_build_object('relations', to_json(TG_ARGV))::text);
  RETURN NULL;
END $$;

DO $$
DECLARE
  relation text;
BEGIN
  FOREACH relation IN ARRAY ARRAY['public.blocks', 'public.transactions', 'internal.actions', 'public.table_rows', 'public.table_deltas'] LOOP
    EXECUTE format(
      'CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON %s FOR EACH STATEMENT
       WHEN (current_setting(''shipgraph.writer'', true) IS DISTINCT FROM ''on'') EXECUTE FUNCTION internal.announce(%L)',
      relation, split_part(relation, '.', 2));
  END LOOP;
END $$;

CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON public.chains
FOR EACH ROW EXECUTE FUNCTION internal.announce('chains');
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON public.manifests
FOR EACH ROW EXECUTE FUNCTION internal.announce('manifests');
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON public.whitelists
FOR EACH ROW EXECUTE FUNCTION internal.announce('whitelists', 'block_gaps');
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON public.mappings
FOR EACH ROW EXECUTE FUNCTION internal.announce('mappings');
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON internal.abi_versions
FOR EACH ROW EXECUTE FUNCTION internal.announce('abis');
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON internal.rewrites
FOR EACH ROW EXECUTE FUNCTION internal.announce('block_gaps');
CREATE TRIGGER announce AFTER INSERT OR DELETE OR UPDATE ON internal.state_loads
FOR EACH ROW EXECUTE FUNCTION internal.announce('state_loads');
CREATE TRIGGER announce_new AFTER INSERT OR DELETE ON internal.progress
FOR EACH ROW EXECUTE FUNCTION internal.announce('sync_status', 'block_gaps');
CREATE TRIGGER announce AFTER UPDATE ON internal.progress FOR EACH ROW
WHEN (to_jsonb(OLD) - '{next_slice,endpoints}'::text[] <> to_jsonb(NEW) - '{next_slice,endpoints}'::text[])
EXECUTE FUNCTION internal.announce('sync_status', 'block_gaps');
