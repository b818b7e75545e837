import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { manifestFor, nodeEnv, runCli, scratchFolder } from '../support/cli.js'
import { post } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { DEV_CONTRACTS, ModelledChain } from '../support/node/dev-model.js'
import { until } from '../support/waiting.js'

const [AT_ONCE, PARTITIONS, PARTITION_SIZE, PAGE] = [100, 45, 4, 20]
const HISTORY = `query ($account: String) {
  actions(where: {account: {_eq: $account}}, limit: ${PAGE}) { global_sequence block { block_num } transaction { block_num } }
  manifests { app_name }
}`

test(`${AT_ONCE} account histories at once, on ${PARTITIONS} partitions, do not run Postgres out of locks`, async () => {
  // The table of locks grows with max_connections, so this server has no more of those than it needs.
  const server = new PostgresServer(scratchFolder(), { max_connections: '120', shared_buffers: '128MB', fsync: 'off' })
  await server.start()
  onTestFinished(() => server.stop())
  const chain = new ModelledChain({ seed: 1, traffic: 10 }).extend(PARTITIONS * PARTITION_SIZE - 2)
  const node = await startDevNode(chain)
  onTestFinished(node.close)
  const env = {
    PG_DATABASE_URL: server.url,
    INDEX_FROM_BLOCK: '0',
    PARTITION_SIZE: String(PARTITION_SIZE),
    ...nodeEnv(node),
  }
  const cwd = scratchFolder({ 'mappings/app.yml': manifestFor(DEV_CONTRACTS) })
  expect(await runCli(['index', '--to', chain.head.num], { env, cwd })).toMatchObject({ code: 0 })
  // One client's queries of one shape get two fifths of the connections.
  const { origin } = await startApiOn(server.url, { API_CONNECTIONS: '250', STATEMENT_TIMEOUT_MS: '200000' })

  const client = new pg.Client(server.url)
  await client.connect()
  onTestFinished(() => client.end())
  const count = async (rows) => Number((await client.query(`SELECT count(*) FROM ${rows}`)).rows[0].count)
  expect(await count('internal.partitions')).toBeGreaterThanOrEqual(PARTITIONS)

  // Each request keeps the locks of its history while its second field waits for this one.
  await client.query('BEGIN; LOCK manifests')
  let answered = 0
  const asking = Array.from({ length: AT_ONCE }, async (_, index) => {
    const query = HISTORY.replace('manifests', `request${index}: manifests`)
    const result = await post(origin, { query, variables: { account: ['alice', 'bob'][index % 2] } })
    answered++
    return result.errors ?? result.data.actions.filter(({ block, transaction }) => block && transaction).length
  })
  const waiting = () => count(`pg_locks WHERE relation = 'manifests'::regclass AND NOT granted`)
  await until(async () => answered + (await waiting()) >= AT_ONCE)
  const heldTogether = await waiting()
  await client.query('COMMIT')
  expect(await Promise.all(asking)).toEqual(Array(AT_ONCE).fill(PAGE))
  expect(heldTogether).toBe(AT_ONCE)
})
