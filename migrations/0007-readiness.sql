-- `whitelists.history_ready` promises that an entry's rows are exact. Only the janitor's review sets it. These triggers
-- are the one place that clears it, in the very commit that makes the data doubtful, so that no reader sees the two
-- side by side and no writer has to remember it.

-- An entry for '*' holds every contract. A null contract stands for all entries.
CREATE FUNCTION internal.clear_ready(of_chain text, of_contract text, also_wildcard boolean DEFAULT true) RETURNS void
LANGUAGE sql AS $$
  UPDATE public.whitelists SET history_ready = false
  WHERE chain = of_chain AND history_ready
    AND (of_contract IS NULL OR contract = of_contract OR (contract = '*' AND also_wildcard))
$$;

-- An entry's rules have changed.
CREATE FUNCTION internal.clear_ready_of_entry() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  NEW.history_ready := false;
  RETURN NEW;
END $$;
CREATE TRIGGER clear_ready BEFORE UPDATE OF start_block, actions, tables, accounts, exclude ON public.whitelists
FOR EACH ROW EXECUTE FUNCTION internal.clear_ready_of_entry();

-- More history is asked for. Once that is stored, it has yet to correct what was assumed without it.
CREATE FUNCTION internal.clear_ready_where_lacking() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  UPDATE public.whitelists w SET history_ready = false FROM internal.entry_ranges e
  WHERE w.chain = NEW.chain AND (e.app_id, e.chain, e.contract) = (w.app_id, w.chain, w.contract) AND w.history_ready
    AND (e.wanted - e.covered) && internal.span(1, NEW.tip);
  RETURN NULL;
END $$;
CREATE TRIGGER clear_ready_where_lacking AFTER UPDATE OF wanted, skipped, floor, floor_is_set ON internal.progress
FOR EACH ROW EXECUTE FUNCTION internal.clear_ready_where_lacking();

-- Blocks are taken back. Rows and ABIs that were read over RPC while one of them was the head may hold their changes.
CREATE FUNCTION internal.clear_ready_of_reads() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
  lost int4multirange := (OLD.stored - NEW.stored) + internal.span(NEW.tip + 1, OLD.tip);
BEGIN
  PERFORM internal.clear_ready(NEW.chain, doubted.contract) FROM (
    SELECT l.contract FROM internal.state_reads r JOIN internal.state_loads l ON l.id = r.load_id
    WHERE l.chain = NEW.chain AND lost @> ANY (r.head_nums)
    UNION SELECT contract FROM internal.abi_versions WHERE chain = NEW.chain AND global_sequence < 0 AND lost @> read_at
  ) doubted;
  RETURN NULL;
END $$;
CREATE TRIGGER clear_ready_of_reads AFTER UPDATE OF stored, tip ON internal.progress
FOR EACH ROW WHEN (NEW.tip < OLD.tip OR NOT NEW.stored @> OLD.stored) EXECUTE FUNCTION internal.clear_ready_of_reads();

-- A node's whole state is stored, replaced or undone. That changes what every table rests on.
CREATE FUNCTION internal.clear_ready_of_chain() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM internal.clear_ready(NEW.chain, NULL);
  RETURN NULL;
END $$;
CREATE TRIGGER clear_ready_of_chain AFTER UPDATE OF snapshots ON internal.progress
FOR EACH ROW WHEN (NEW.snapshots <> OLD.snapshots) EXECUTE FUNCTION internal.clear_ready_of_chain();

-- An ABI is assumed. An entry for '*' meets new contracts for ever, and would never stay ready if those counted.
CREATE FUNCTION internal.clear_ready_of_abi() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM internal.clear_ready(NEW.chain, NEW.contract, EXISTS (
    SELECT FROM internal.abi_versions WHERE chain = NEW.chain AND contract = NEW.contract AND block_num < NEW.block_num));
  RETURN NULL;
END $$;
CREATE TRIGGER clear_ready AFTER INSERT ON internal.abi_versions
FOR EACH ROW WHEN (NEW.global_sequence < 0) EXECUTE FUNCTION internal.clear_ready_of_abi();

-- A table gets a new basis or is to be read again, or a contract's blocks are to be decoded again. A load that is
-- finished from the start counts too: it rests on a snapshot, and the deltas since that may not be stored yet.
CREATE FUNCTION internal.clear_ready_of_contract() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM internal.clear_ready(NEW.chain, NEW.contract);
  RETURN NULL;
END $$;
CREATE TRIGGER clear_ready_of_new AFTER INSERT ON internal.state_loads
FOR EACH ROW EXECUTE FUNCTION internal.clear_ready_of_contract();
CREATE TRIGGER clear_ready AFTER UPDATE OF next_scope ON internal.state_loads
FOR EACH ROW WHEN (NEW.next_scope IS NOT NULL) EXECUTE FUNCTION internal.clear_ready_of_contract();
CREATE TRIGGER clear_ready AFTER INSERT OR UPDATE OF blocks ON internal.rewrites
FOR EACH ROW WHEN (NEW.contract <> '*' AND NOT isempty(NEW.blocks)) EXECUTE FUNCTION internal.clear_ready_of_contract();
