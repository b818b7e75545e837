import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { pino } from 'pino'
import { expect, onTestFinished, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { named } from '../../src/devchain/ledger.js'
import { seeded } from '../../src/devchain/traffic.js'
import { openChain } from '../../src/indexer/chain.js'
import { runHeadSyncer } from '../../src/indexer/head-syncer.js'
import { runJanitor } from '../../src/janitor/janitor.js'
import { RpcClient } from '../../src/node/rpc-client.js'
import { createMetrics } from '../../src/runtime/metrics.js'
import { loadSettings } from '../../src/settings/settings.js'
import { ChangeListener } from '../../src/store/change-listener.js'
import { Database } from '../../src/store/database.js'
import { applyWhitelist } from '../../src/store/whitelist.js'
import { testDatabase } from '../support/postgres.js'
import { faultyProxy } from './faulty-proxy.js'

const [FIRST, LAST = FIRST] = (process.env.SEEDS ?? '1-6').split('-').map(Number)
const CONTRACTS = ['eosio.token', 'guestbook']
const APP = '00000000-0000-0000-0000-000000000001'
const log = pino({ level: process.env.LOG_LEVEL ?? 'silent' })
setMaxListeners(0)

const SNAPSHOT = `SELECT last_block_id AS tip, NOT EXISTS (SELECT FROM block_gaps) AND (SELECT bool_and(history_ready) FROM whitelists) AS settled,
  ARRAY(SELECT contract FROM whitelists) AS contracts, retained_floor,
  ARRAY(SELECT block_id FROM blocks WHERE block_num >= retained_floor) AS blocks,
  ARRAY(SELECT concat_ws(' ', block_num, global_sequence, transaction_id, (SELECT string_agg(key || '=' || value, ' ' ORDER BY key) FROM jsonb_each_text(data)))
    FROM actions WHERE block_num >= retained_floor) AS actions,
  ARRAY(SELECT concat_ws(' ', contract, "table", scope, row_key, block_num, (SELECT string_agg(key || '=' || value, ' ' ORDER BY key) FROM jsonb_each_text(data)))
    FROM table_rows) AS rows
  FROM sync_status`

const STATE = `SELECT tip, stored, unavailable, endpoints, ARRAY(SELECT g::text FROM block_gaps g) AS gaps, ARRAY(SELECT task FROM internal.leases) AS leases,
  ARRAY(SELECT l::text FROM internal.state_loads l) AS loads, ARRAY(SELECT history_ready FROM whitelists) AS ready,
  ARRAY(SELECT concat_ws(' ', state, wait_event, left(query, 60)) FROM pg_stat_activity WHERE datname = current_database() AND state <> 'idle') AS busy
  FROM internal.progress`

/** What the database must hold when its tip is this block: a plain fold of what the dev chain did. */
function modelAt(made, { tip, contracts, retained_floor }) {
  const branch = []
  for (let block = made.get(tip); block; block = made.get(block.previous)) branch.unshift(block)
  const fields = (abi, type, values) =>
    Object.entries(named(abi, type, values))
      .map(([key, value]) => `${key}=${value}`)
      .sort()
      .join(' ')
  const [rows, actions] = [new Map(), []]
  for (const { num, deltas, transactions } of branch) {
    for (const { row, present, abi } of deltas.filter(({ row }) => contracts.includes(row.contract))) {
      const id = `${row.contract} ${row.table} ${row.scope} ${row.key}`
      present ? rows.set(id, `${id} ${num} ${fields(abi, row.table, row.values)}`) : rows.delete(id)
    }
    for (const { id, traces } of num >= retained_floor ? transactions : []) {
      const own = traces.filter(({ contract, receiver }) => contract === receiver && contracts.includes(contract))
      actions.push(
        ...own.map(({ sequence, abi, action, values }) => `${num} ${sequence} ${id} ${fields(abi, action, values)}`),
      )
    }
  }
  return {
    blocks: branch.filter(({ num }) => num >= retained_floor).map(({ id }) => id),
    actions,
    rows: [...rows.values()],
  }
}

/** An indexer and a janitor in this process, with connections of their own that can be cut. */
async function startProcess(databaseUrl, env) {
  const postgres = await faultyProxy(databaseUrl)
  const stopping = new AbortController()
  const settings = loadSettings(env)
  const [database, changes, rpc] = [
    new Database({ url: postgres.url }),
    new ChangeListener({ url: databaseUrl, log }),
    new RpcClient({ urls: [env.RPC_URL], log }),
  ]
  const running = openChain({ database, changes, rpc, settings, log, metrics: createMetrics() }, stopping.signal)
    .then((chain) => Promise.all([runHeadSyncer(chain, stopping.signal), runJanitor(chain, stopping.signal)]))
    .catch((error) => expect(error.name).toBe('AbortError'))
  let killed: Promise<unknown>
  const kill = () => {
    postgres.close()
    stopping.abort()
    killed ??= running.then(() => Promise.all([database.close(), changes.close(), rpc.close()]))
    return killed
  }
  onTestFinished(kill)
  return { postgres, kill }
}

/** What a paused writer finds when it wakes: another has its lease, and it has not been told. It must write nothing. */
async function takeOverUnnoticed(query, chain) {
  await query(`SELECT pg_advisory_xact_lock(hashtext('shipgraph leases l1')); DELETE FROM internal.leases WHERE task = 'head';
    INSERT INTO internal.leases (chain, task, worker, timeout) VALUES ('l1', 'head', current_setting('application_name'), '1 hour')`)
  const tip = () => query('SELECT last_block_id FROM sync_status WHERE last_block_id IS NOT NULL')
  const before = await tip()
  for (let block = 0; block < 5; block++) await sleep(20, chain.produce())
  expect(await tip()).toEqual(before)
  await query(`DELETE FROM internal.leases WHERE task = 'head'`)
}

const seeds = Array.from({ length: LAST - FIRST + 1 }, (_, index) => FIRST + index)
test.each(seeds)('to run it again: SEEDS=%i npm run simulate', async (seed) => {
  const random = seeded(seed)
  const chance = (odds) => random() < odds
  const chain = new DevChain({ seed, traffic: 3, forkChance: 0.12, abiChangeChance: 0.08 })
  const made = new Map([1, 2].map((num) => [chain.block(num).id, chain.block(num)]))
  chain.on('block', (block) => made.set(block.id, block))
  for (let count = Math.floor(random() * 60); count > 0; count--) chain.produce()
  const [node, { url, database, query }] = await Promise.all([startDevNode(chain), testDatabase()])
  const ships = [await faultyProxy(node.shipUrl), await faultyProxy(node.shipUrl)]
  onTestFinished(() => void [node.close(), ships.map((ship) => ship.close())])
  const whitelist = (contracts) => {
    const entries = contracts.map((contract) => ({
      appId: APP,
      chain: 'l1',
      contract,
      startBlock: 0,
      actions: ['*'],
      tables: ['*'],
      accounts: null,
      exclude: [],
    }))
    return applyWhitelist(database, {
      manifests: [{ appId: APP, appName: 'simulation', description: '', url: '', entries }],
      mappings: [],
    })
  }
  // With pruning, history must be read in order for rows and ABIs to be exact.
  const prunes = chance(0.25)
  await whitelist(prunes || chance(0.5) ? CONTRACTS : CONTRACTS.slice(0, 1))
  const env = {
    ...{
      SHIP_WS_URL: ships[0].url,
      SHIP_WS_URL_BACKUP: ships[1].url,
      RPC_URL: node.rpcUrl,
      SHIP_STALL_MS: '100',
      JANITOR_INTERVAL_MS: '1000',
    },
    ...{
      INDEX_FROM_BLOCK: '0',
      PARTITION_SIZE: '40',
      MAX_RETAINED_BLOCKS: prunes ? '40' : '0',
      LIVE_FIRST: String(!prunes && chance(0.5)),
    },
    LEASE_TIMEOUT_MS: '3000',
    STATE_LOAD_OVER_BLOCKS: chance(0.5) ? '5' : '10000',
  }
  const processes = [await startProcess(url, env), ...(chance(0.3) ? [await startProcess(url, env)] : [])]
  const sorted = ({ blocks, actions, rows }) => ({
    blocks: blocks.toSorted(),
    actions: actions.toSorted(),
    rows: rows.toSorted(),
  })
  const look = async () => {
    const [snapshot] = await query(SNAPSHOT)
    if (snapshot?.settled) expect(sorted(snapshot)).toEqual(sorted(modelAt(made, snapshot)))
    return snapshot?.settled ? snapshot.tip : undefined
  }

  for (let step = 0; step < 70; step++) {
    chain.produce()
    const [ship, victim] = [ships[Number(chance(0.3))], Math.floor(random() * processes.length)]
    const { faults } = processes[victim].postgres
    if (chance(0.05)) ship.cutAll()
    if (chance(0.02)) ship.freeze()
    if (chance(0.03)) ship.faults.garble = true
    if (chance(0.05)) faults.loseCommit = true
    if (chance(0.05)) faults.cutAfter = 1 + Math.floor(random() * 20)
    if (chance(0.02)) processes[victim] = await processes[victim].kill().then(() => startProcess(url, env))
    if (step === 50 && chance(0.3)) await takeOverUnnoticed(query, chain)
    if (step === 35) await whitelist(CONTRACTS)
    await Promise.all([step % 3 === 0 && look(), sleep(10)])
  }
  // A node that stays on a shorter branch looks like one that lags, until it makes a block.
  chain.fork(0)
  const deadline = Date.now() + 120_000
  while ((await look()) !== chain.head.id) {
    if (Date.now() > deadline)
      expect.fail(`it did not settle at ${chain.head.num}: ${JSON.stringify(await query(STATE))}`)
    await sleep(40)
  }
})
