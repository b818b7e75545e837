// Times how fast plugins replay history, with the node gone, over how fast `shipgraph index` stored it. It fails if one
// that writes once a block is the slower. One that awaits a write for each transfer is bound by those round trips.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { withRig } from './rig.mjs'

const LAPS = Number(process.env.LAPS ?? 4)
const PATIENCE_MS = LAPS * 300_000

const WANTS = `export const wants = [{ contract: 'eosio.token', actions: ['transfer'] }]`
const EACH_TRANSFER = 'for (const row of transfers) await add(db, row)'
const EACH_BLOCK = `
  const sums = new Map()
  for (const { account, total } of transfers) sums.set(account, (sums.get(account) ?? 0n) + total)
  if (sums.size > 0) await add(db, [...sums].map(([account, total]) => ({ account, total })))`

const plugin = (version, wants, write) => `
  export const name = 'totals', version = ${version}, tables = ['sent']
  ${wants}
  export const setup = (db) => db.schema.createTable('sent').ifNotExists()
    .addColumn('account', 'text', (column) => column.primaryKey()).addColumn('total', 'numeric').execute()
  const add = (db, rows) => db.insertInto('sent').values(rows).onConflict((conflict) =>
    conflict.column('account').doUpdateSet((eb) => ({ total: eb('sent.total', '+', eb.ref('excluded.total')) }))).execute()
  export async function onBlock({ actions }, db) {
    const transfers = actions
      .filter(({ contract, action }) => contract === 'eosio.token' && action === 'transfer')
      .map(({ data }) => ({ account: data.from, total: BigInt(data.quantity.replace(/\\D/g, '')) }))
    ${write}
  }`

const EXPECTED = `SELECT sum(regexp_replace(data ->> 'quantity', '\\D', '', 'g')::numeric) AS total,
  count(*)::integer AS transfers FROM actions WHERE contract = 'eosio.token' AND action = 'transfer'`
const STATE = `SELECT version, (SELECT sum(total) FROM app.sent) AS total FROM internal.plugin_builds
  WHERE consumer = 'plugin totals'`

await withRig(async (rig) => {
  const node = await rig.script('node.mjs', { laps: LAPS })
  const setup = { url: await rig.database(), node, contracts: node.contracts }
  const stored = node.head / (await rig.index(setup)).seconds
  node.child.kill()
  const [{ total, transfers }] = await rig.sql(setup.url, EXPECTED)
  const client = new pg.Client(setup.url)
  await client.connect()

  const results = { 'the indexer': { 'blocks a second': stored } }
  const cases = [
    ['an upsert for each transfer, with wants', WANTS, EACH_TRANSFER],
    ['an upsert for each transfer, without wants', '', EACH_TRANSFER],
    ['an upsert for each block, with wants', WANTS, EACH_BLOCK],
    ['an upsert for each block, without wants', '', EACH_BLOCK],
  ]
  // The first makes the table, and each later one rebuilds it.
  for (const [version, [name, wants, write]] of cases.entries()) {
    writeFileSync(join(rig.folder, 'totals.mjs'), plugin(version, wants, write))
    const startedAt = performance.now()
    const env = { PLUGINS: 'totals.mjs', LOG_LEVEL: 'error' }
    const { child, exited, peakMb } = rig.shipgraph(['start', '--only', 'indexer'], { ...setup, env })
    for (let state; state?.version !== String(version) || state.total !== total; await sleep(100)) {
      if (performance.now() - startedAt > PATIENCE_MS) throw new Error(`${name}: the totals are not reached`)
      state = (await client.query(STATE).catch(() => undefined))?.rows[0]
    }
    const speed = node.head / ((performance.now() - startedAt) / 1000)
    results[name] = { 'blocks a second': speed, '× the indexer': speed / stored, peakMb: peakMb() }
    child.kill()
    await exited
  }
  await client.end()
  console.log(`${node.head} blocks with ${transfers} transfers, start-up included:`)
  rig.report(results)
  const slower = cases.flatMap(([name, , write]) =>
    write === EACH_BLOCK && results[name]['× the indexer'] < 1 ? name : [],
  )
  if (slower.length > 0) throw new Error(`slower than the indexer: ${slower.join('; ')}`)
})
