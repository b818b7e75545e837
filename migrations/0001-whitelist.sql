-- What to index. `public` holds what people query, `internal` the bookkeeping.

CREATE SCHEMA partitions;

CREATE TABLE public.chains (
  chain_name text PRIMARY KEY,
  chain_id text NOT NULL,
  rpc_endpoint text NOT NULL DEFAULT '',
  chain text GENERATED ALWAYS AS (chain_name) STORED
);
COMMENT ON TABLE public.chains IS 'The chains in this database.';

CREATE TABLE public.manifests (
  app_id uuid PRIMARY KEY,
  app_name text NOT NULL,
  description text NOT NULL DEFAULT '',
  url text NOT NULL DEFAULT ''
);
COMMENT ON TABLE public.manifests IS 'The apps whose whitelists are in force.';

CREATE TABLE public.whitelists (
  app_id uuid NOT NULL REFERENCES public.manifests ON DELETE CASCADE,
  chain text NOT NULL,
  contract text NOT NULL,
  start_block integer NOT NULL DEFAULT 0,
  actions jsonb NOT NULL DEFAULT '[]',
  tables jsonb NOT NULL DEFAULT '[]',
  accounts jsonb,
  exclude jsonb NOT NULL DEFAULT '[]',
  history_ready boolean NOT NULL DEFAULT false,
  PRIMARY KEY (app_id, chain, contract)
);
COMMENT ON TABLE public.whitelists IS 'What each app wants of each contract. Change it with `shipgraph apply`.';

CREATE TABLE public.mappings (
  chain text NOT NULL,
  contract text NOT NULL,
  contract_type text,
  tables jsonb,
  abi jsonb,
  abi_overrides jsonb NOT NULL DEFAULT '[]',
  PRIMARY KEY (chain, contract)
);
COMMENT ON TABLE public.mappings IS 'How primary_key is spelt, and which ABIs are overridden.';
