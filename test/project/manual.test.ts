import { readdirSync, readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { runCli, scratchFolder, startCli } from '../support/cli.js'
import { SOON } from '../support/indexing.js'
import { testDatabase } from '../support/postgres.js'
import { lacksRecordings } from '../support/recordings.js'
import { post, serveRecording, socketClient, watch } from '../support/served.js'

const PAGES = [
  'README.md',
  ...readdirSync('docs')
    .filter((file) => file.endsWith('.md'))
    .map((file) => `docs/${file}`),
]
const examples = (language) =>
  PAGES.flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(new RegExp(`\`\`\`${language}\n([^\`]+)`, 'g'))].map((match) => match[1]),
  )

test.each(examples('yaml'))('YAML example %# loads', (text) => {
  expect(Object.values(loadMappingsFolder(scratchFolder({ 'example.yml': text }))).flat()).toHaveLength(1)
})

describe.skipIf(lacksRecordings())('on tour', () => {
  const served = serveRecording('tour')

  test.each(examples('graphql'))('GraphQL example %# runs', async (query) => {
    const seen = watch(socketClient(served.origin), query)
    await expect.poll(() => seen.failure ?? seen.results[0], SOON).toEqual({ data: expect.anything() })
  })

  test.each(examples('sql'))('SQL recipe %# finds rows', async (text) => {
    expect(await served.query(text)).not.toEqual([])
  })
})

test('moving from ChainGraph: its database is only read, its whitelist is in force, and its key works', async () => {
  const [theirs, ours] = [await testDatabase({ migrated: false }), await testDatabase()]
  await theirs.query(`
    CREATE TABLE chains AS SELECT 'l1' AS chain_name, repeat('a', 64) AS chain_id, 'https://user:hunter2@node.example/hunter2' AS rpc_endpoint;
    CREATE TABLE manifests AS SELECT gen_random_uuid() AS app_id, 'bank' AS app_name, '' AS description, '' AS url;
    CREATE TABLE whitelists AS SELECT app_id, 'l1' AS chain, 'bank.bk' AS contract, 7 AS start_block, '["*"]'::jsonb AS actions,
      '[{"table": "loans", "scopes": ["*"]}]'::jsonb AS tables FROM manifests;
    CREATE TABLE mappings AS SELECT 'l1' AS chain, 'bank.bk' AS contract, NULL AS contract_type, '[{"table": "loans", "table_key": "id"}]'::jsonb AS tables;
    CREATE TABLE api_users AS SELECT 1 AS id, 'alice' AS account, 'old-key' AS api_key, NULL AS domain_names`)
  expect(await runCli(['migrate'], { env: { PG_DATABASE_URL: theirs.url } })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('import-chaingraph'),
  })
  expect(await theirs.query(`SELECT FROM pg_namespace WHERE nspname = 'internal'`)).toEqual([])
  const options = { cwd: scratchFolder(), env: { PG_DATABASE_URL: ours.url, ADMIN_SECRET: 'sesame' } }
  expect(await runCli(['import-chaingraph', theirs.url], options)).toMatchObject({ code: 0 })
  const origin = await startCli(['start', '--only', 'api'], options).url
  expect(
    await post(
      origin,
      { query: '{ whitelists { contract start_block } chains { rpc_endpoint } }' },
      { 'x-chaingraph-api-key': 'old-key' },
    ),
  ).toEqual({
    data: { whitelists: [{ contract: 'bank.bk', start_block: 7 }], chains: [{ rpc_endpoint: 'https://node.example' }] },
  })
})

test('migrations may start twice at once, and a newer database is refused', async () => {
  const { url, query } = await testDatabase({ migrated: false })
  const migrate = () => runCli(['migrate'], { env: { PG_DATABASE_URL: url } })
  expect(await Promise.all([migrate(), migrate()])).toMatchObject([{ code: 0 }, { code: 0 }])
  await query(`INSERT INTO internal.migrations (file) VALUES ('9999-later.sql')`)
  expect(await migrate()).toMatchObject({ code: 2, stderr: expect.stringContaining('newer') })
})
