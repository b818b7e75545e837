import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { runCli, scratchFolder, startCli } from '../support/cli.js'
import { post } from '../support/clients.js'
import { testDatabase } from '../support/postgres/databases.js'

test('moving from ChainGraph: its database is only read, its whitelist is in force, and its keys work', async () => {
  const [theirs, ours] = [await testDatabase({ migrated: false }), await testDatabase()]
  // Two apps share a name, and one account has two keys.
  await theirs.query(`
    CREATE TABLE chains AS SELECT 'l1' AS chain_name, repeat('a', 64) AS chain_id, 'https://user:hunter2@node.example/hunter2' AS rpc_endpoint;
    CREATE TABLE manifests AS SELECT gen_random_uuid() AS app_id, 'bank' AS app_name, contract AS description, '' AS url
      FROM unnest('{bank.bk,token.bk}'::text[]) contract;
    CREATE TABLE whitelists AS SELECT app_id, 'l1' AS chain, description AS contract, 7 AS start_block, '["*"]'::jsonb AS actions,
      '[{"table": "loans", "scopes": ["*"]}]'::jsonb AS tables FROM manifests;
    CREATE TABLE mappings AS SELECT 'l1' AS chain, 'bank.bk' AS contract, NULL AS contract_type,
      '[{"table": "loans", "table_key": "id"}]'::jsonb AS tables, '{"version": "eosio::abi/1.1"}'::jsonb AS abi;
    CREATE TABLE api_users AS SELECT id, 'alice' AS account, 'old-key-' || id AS api_key, NULL AS domain_names FROM generate_series(1, 2) id`)
  expect(await runCli(['start', '--only', 'api'], { env: { PG_DATABASE_URL: theirs.url } })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('import-chaingraph'),
  })
  expect(await theirs.query(`SELECT FROM pg_namespace WHERE nspname = 'internal'`)).toEqual([])

  const options = { cwd: scratchFolder(), env: { PG_DATABASE_URL: ours.url, ADMIN_SECRET: 'sesame' } }
  const readOnly = `${theirs.url}?options=-c%20default_transaction_read_only%3Don`
  for (const _ of ['once', 'again'])
    expect(await runCli(['import-chaingraph', readOnly], options)).toMatchObject({ code: 0 })
  expect(readdirSync(join(options.cwd, 'mappings'), { recursive: true }).sort()).toEqual([
    'bank-2.manifest.yml',
    'bank.manifest.yml',
    'l1',
    'l1/bank.bk.yml',
  ])

  const origin = await startCli(['start', '--only', 'api'], options).url
  const query =
    '{ whitelists(order_by: {contract: asc}) { contract start_block } chains { rpc_endpoint } mappings { tables abi } }'
  const data = {
    whitelists: ['bank.bk', 'token.bk'].map((contract) => ({ contract, start_block: 7 })),
    chains: [{ rpc_endpoint: 'https://node.example' }],
    mappings: [{ tables: [{ table: 'loans', table_key: 'id' }], abi: { version: 'eosio::abi/1.1' } }],
  }
  const withKey = (key) => post(origin, { query }, { 'x-chaingraph-api-key': key })
  expect(await Promise.all(['old-key-1', 'old-key-2', 'old-key-3'].map(withKey))).toEqual([
    { data },
    { data },
    { errors: expect.anything() },
  ])
})
