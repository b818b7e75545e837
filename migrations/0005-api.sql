-- What the GraphQL API needs: its keys, its errors, time travel, and typed readings of contract data.

CREATE TABLE public.api_users (
  id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  account text NOT NULL UNIQUE,
  api_key text NOT NULL UNIQUE, -- its SHA-256, in hex
  domain_names text NOT NULL DEFAULT '', -- comma-separated; empty: any origin
  requests_per_second integer, -- null: the server's limit
  max_subscriptions integer,
  created_at timestamptz NOT NULL DEFAULT now(),
  updated_at timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE public.api_users IS 'API keys, hashed. Manage them with `shipgraph keys`.';
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON public.api_users
FOR EACH ROW EXECUTE FUNCTION internal.announce('api_users');

-- Where each consumer of the event feed stands.
CREATE TABLE internal.consumers (
  chain text NOT NULL,
  name text NOT NULL,
  cursor text,
  in_doubt text, -- as JSON: an event that is being sent
  events bigint NOT NULL DEFAULT 0,
  PRIMARY KEY (chain, name)
);

-- Fails a statement with a message that is meant for the client. The hint is its error code.
CREATE FUNCTION internal.refuse(code text, message text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
  RAISE EXCEPTION USING ERRCODE = 'SG001', MESSAGE = message, HINT = code;
END $$;

-- The tables that fit the lists (null: any), each with its state_basis at block n. It fails unless all are exact.
CREATE FUNCTION internal.exact_tables(chains text[], contracts text[], tables text[], n integer)
RETURNS TABLE (chain text, contract text, "table" text, basis integer) LANGUAGE plpgsql STABLE ROWS 3 AS $$
BEGIN
  FOR chain, contract, "table", basis IN
    WITH known AS (
      SELECT p.chain, k.contract COLLATE "default" AS contract, k."table" COLLATE "default" AS "table"
      FROM internal.progress p, internal.known_tables(p.chain) k
      WHERE coalesce(p.chain = ANY (chains), true) AND coalesce(k.contract = ANY (contracts), true) AND coalesce(k."table" = ANY (tables), true)
    ), unnamed AS (
      -- A wildcard may stand for tables that nothing has named yet. The basis of '*' tells whether all have been found.
      SELECT w.chain, asked.contract, rule.name
      FROM public.whitelists w JOIN internal.progress p ON p.chain = w.chain,
        LATERAL (SELECT coalesce(r ->> 'table', r #>> '{}') FROM jsonb_array_elements(w.tables) r) rule (name),
        unnest(coalesce(contracts, ARRAY[w.contract])) asked (contract), unnest(coalesce(exact_tables.tables, ARRAY[rule.name])) named (name)
      WHERE coalesce(w.chain = ANY (chains), true) AND w.start_block <= p.tip
        AND w.contract IN ('*', asked.contract) AND rule.name IN ('*', named.name)
        AND (w.chain, asked.contract, named.name) NOT IN (SELECT * FROM known)
    )
    SELECT t.*, internal.state_basis(t.chain, t.contract, t."table", n) FROM (TABLE known UNION TABLE unnamed) t
  LOOP
    IF basis IS NULL THEN
      PERFORM internal.refuse('history-incomplete', format('the state of %s %s on %s at block %s is not known exactly', contract, "table", chain, n));
    END IF;
    -- Only a load of some scopes can be narrower than a whitelist that has since been widened.
    IF basis >= 0 AND EXISTS (
      SELECT FROM internal.state_loads l JOIN public.whitelists w ON w.chain = l.chain AND w.contract IN ('*', l.contract)
      WHERE (l.chain, l.contract, l."table") = (exact_tables.chain, exact_tables.contract, exact_tables."table")
        AND l.selection <> '{"only": null, "except": []}' AND NOT w.history_ready
    ) THEN
      PERFORM internal.refuse('history-incomplete', format('the state of %s %s on %s is still being loaded', contract, "table", chain));
    END IF;
    RETURN NEXT;
  END LOOP;
  IF NOT FOUND THEN
    PERFORM internal.refuse('history-incomplete', 'no whitelisted table fits this query');
  END IF;
END $$;

-- Each of these gives null for a value of another shape, as under an older ABI.
CREATE FUNCTION internal.as_text(value jsonb) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN jsonb_typeof(value) = 'string' THEN value #>> '{}' END;

CREATE FUNCTION internal.as_boolean(value jsonb) RETURNS boolean LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN jsonb_typeof(value) = 'boolean' THEN value::boolean END;

CREATE FUNCTION internal.as_float(value jsonb) RETURNS numeric LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN jsonb_typeof(value) = 'number' THEN value::numeric END;

CREATE FUNCTION internal.as_integer(value jsonb, least_value numeric, most_value numeric) RETURNS numeric LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN value #>> '{}' ~ '^-?[0-9]{1,40}$' THEN
  CASE WHEN (value #>> '{}')::numeric BETWEEN least_value AND most_value THEN (value #>> '{}')::numeric END END;

CREATE FUNCTION internal.as_time(value jsonb) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN value #>> '{}' ~ '^[0-9]{4}-[0-9-]{5}T[0-9:.]{12}$' THEN value #>> '{}' END;

CREATE FUNCTION internal.as_amount(value jsonb) RETURNS numeric LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN value #>> '{}' ~ '^-?[0-9]{1,40}(\.[0-9]{1,255})? ' THEN split_part(value #>> '{}', ' ', 1)::numeric END;

CREATE FUNCTION internal.as_symbol(value jsonb) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN value #>> '{}' ~ '^-?[0-9]{1,40}(\.[0-9]{1,255})? ' THEN substr(value #>> '{}', strpos(value #>> '{}', ' ') + 1) END;
