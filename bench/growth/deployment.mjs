// One database of laps, with the processes that a case needs around it.
import { once } from 'node:events'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import { GOVERNANCE_ENTRIES } from './cases/hyperion/state.mjs'
import { MAPPINGS } from './cases/indexes.mjs'
import { readHistory } from './history.mjs'
import { KINDS } from './kinds.mjs'
import { Meter, until } from './meter.mjs'

/** Stores so many laps in a new database, and returns its URL. */
export async function indexLaps(rig, { recording, partitionSize, main }, name, laps) {
  const url = await rig.database(name)
  const node = await rig.script('node.mjs', { recording: recording.folder, laps, countsOn: true })
  writeGovernanceManifest(rig.folder)
  await rig.index({ url, node, contracts: recording.contracts, main, env: { PARTITION_SIZE: String(partitionSize) } })
  node.child.kill()
  await rig.sql(url, 'VACUUM ANALYZE')
  return url
}

/** Calls `use` with a description of the database and a function that measures a case on it. */
export async function withDeployment(rig, { recording, main, isRelease, liveBlocks, showsPlanning }, url, cases, use) {
  const pool = new pg.Pool({ connectionString: url, max: 1, idleTimeoutMillis: 0 })
  const sql = async (text, values) => (await pool.query(text, values)).rows
  const setup = { url, contracts: recording.contracts, main }
  const meters = (showsPlanning ? [true, false] : [true]).map((tracksPlanning) => new Meter(sql, tracksPlanning))
  const started = new Map()

  /** A node at the database's head, with blocks enough to come. */
  let node
  async function start(role) {
    const tip = await tipOf(sql)
    const laps = Math.ceil((tip + 2 * cases.length * liveBlocks) / recording.lapLength)
    node ??= await rig.script('node.mjs', { recording: recording.folder, laps, at: tip, countsOn: true })
    const [{ partition_size }] = await sql('SELECT partition_size FROM internal.progress')
    const env = { PARTITION_SIZE: String(partition_size) }
    const running = rig.shipgraph(['start', '--only', role], { ...setup, node, env })
    started.set(role, running)
    return running
  }

  async function storeBlock() {
    const indexer = started.get('indexer') ?? (await start('indexer'))
    node.child.send('advance')
    const [{ head }] = await once(node.child, 'message')
    await whileRunning(indexer, `block ${head}`, async () => (await tipOf(sql)) >= head)
    return head
  }

  let history
  async function measure({ kind, describe }) {
    if (history?.head.block !== (await tipOf(sql))) history = await readHistory(sql, recording, liveBlocks)
    const request = describe(history)
    const outcomes = await Promise.allSettled(KINDS[kind]({ meters, liveBlocks, storeBlock }, request))
    return summaryOf(outcomes, request.expected)
  }

  try {
    await sql('CREATE EXTENSION IF NOT EXISTS pg_stat_statements')
    writeMappings(rig.folder)
    if ((await rig.shipgraph(['migrate'], { ...setup, node: {} }).exited)[0] !== 0) throw new Error('migrate failed')
    if (cases.some(({ needsIndexes }) => needsIndexes) && !(await hasIndexes(sql, isRelease))) {
      const janitor = await start('janitor')
      await whileRunning(janitor, "the mappings' indexes", () => hasIndexes(sql, isRelease))
      await stop(janitor)
    }
    await Promise.all(meters.map((meter) => meter.start(rig, setup)))
    await use({ description: await describeDatabase(sql, recording), measure })
  } finally {
    await Promise.all([...[...started.values()].map(stop), ...meters.map((meter) => meter.close())])
    await pool.end()
  }
}

const tipOf = async (sql) => (await sql('SELECT tip FROM internal.progress'))[0].tip

/** Waits for what a process brings about. */
const whileRunning = ({ child }, what, holds) =>
  until(what, () => {
    if (child.exitCode !== null) throw new Error(`shipgraph ended before ${what}`)
    return holds()
  })

function stop({ child, exited }) {
  child.kill()
  return exited
}

function summaryOf(outcomes, expected) {
  const failed = outcomes.find(({ status }) => status === 'rejected')
  if (failed) return { failure: `it failed: ${failed.reason.message}` }
  const readings = outcomes.map(({ value }) => value)
  if (!readings.every(({ isWhole }) => isWhole))
    return { failure: 'some figures were lost: raise pg_stat_statements.max' }
  const [buffers, withoutPlanning] = readings.map(({ buffers, shares = 1 }) => buffers / shares)
  const wrong = readings.find(({ answer }) => answer !== expected)
  return {
    ...readings[0],
    buffers,
    planning: withoutPlanning === undefined ? undefined : Math.max(0, buffers - withoutPlanning),
    failure: wrong && `the answer is ${wrong.answer}, and not ${expected}`,
  }
}

/** Two runs of `index` share the folder, so one must not write the file again while the other reads it. */
function writeGovernanceManifest(folder) {
  const file = join(folder, 'mappings/governance.yml')
  const whitelist = GOVERNANCE_ENTRIES.map((entry) => ({ chain: 'l1', ...entry }))
  mkdirSync(join(folder, 'mappings'), { recursive: true })
  if (!existsSync(file)) writeFileSync(file, JSON.stringify({ app_name: 'governance', whitelist }))
}

function writeMappings(folder) {
  mkdirSync(join(folder, 'mappings'), { recursive: true })
  for (const mapping of MAPPINGS)
    writeFileSync(join(folder, `mappings/${mapping.contract}.yml`), JSON.stringify({ chain: 'l1', ...mapping }))
}

/** The last release builds none on actions. */
async function hasIndexes(sql, isRelease) {
  const asked = MAPPINGS.flatMap(({ tables = [], actions = [] }) => (isRelease ? tables : [...tables, ...actions]))
  const built = await sql(`
    SELECT FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE indisvalid AND indpred IS NOT NULL AND relname ~ 'typed' AND NOT relispartition`)
  return built.length >= asked.flatMap(({ indexes }) => indexes).length
}

async function describeDatabase(sql, recording) {
  const { count } = await readHistory(sql, recording, 0)
  const [{ partitions }] = await sql(
    `SELECT count(*) AS partitions FROM pg_partition_tree('public.blocks') WHERE isleaf`,
  )
  return `${count(() => true).toLocaleString('en')} actions in ${partitions} partitions`
}
