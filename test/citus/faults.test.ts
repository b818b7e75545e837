import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { seeded } from '../../src/devchain/traffic.js'
import { picturesOfForks, Readers } from '../shards/torn-reads.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { runAt } from '../support/postgres/citus.js'
import { replayRig } from '../support/rig.js'
import { beforeSuite } from '../support/served.js'
import { SOON } from '../support/waiting.js'
import { proxiedWorker } from './proxied-worker.js'

const READS = Number(process.env.READS ?? 5000)
const LONG_MS = 1_800_000
const ON_FORKS = { replay: { at: 40 }, env: { PARTITION_SIZE: '100', LEASE_TIMEOUT_MS: '3000' } }
/** A node with Citus that belongs to no cluster. */
const SPARE_URL = process.env.TEST_CITUS_SPARE_URL

describe.skipIf(lacksRecordings())('while `forks` is stored on a cluster', () => {
  let pictures = new Map()
  beforeSuite(async (onTestFinished) => {
    const reference = await replayRig({ onTestFinished }, 'forks', { ...ON_FORKS, distributed: false })
    pictures = await picturesOfForks(reference, onTestFinished)
  })

  async function readersOn(context, rig, count) {
    await rig.reaches(1)
    const readers = new Readers((await startApiOn(rig.url)).origin, pictures, count)
    context.onTestFinished(() => readers.stop())
    return readers
  }

  test('no read is torn, with the indexer killed at random', { timeout: LONG_MS }, async (context) => {
    const rig = await replayRig(context, 'forks', ON_FORKS)
    const [random, run] = [seeded(Number(process.env.SEED ?? 1)), () => rig.cli('start --only indexer,janitor')]
    let [indexer, kills] = [run(), 0]
    const readers = await readersOn(context, rig, 3)
    while (!rig.node.done) {
      rig.node.advance()
      if (random() < 0.04) {
        // About the time that the block's commit takes.
        await sleep(random() * 150)
        await indexer.stop('SIGKILL')
        ;[indexer, kills] = [run(), kills + 1]
        rig.node.advance()
        await rig.reaches(rig.node.head)
      }
      await readers.read(Math.ceil(READS / 380))
    }
    expect(await rig.checkSettled()).toBe('')
    await readers.stop()
    console.log(`${readers.whole} whole reads of ${readers.tips.size} tips, with ${kills} kills`)
    expect([readers.torn, readers.failures]).toEqual([[], {}])
    expect(readers.whole).toBeGreaterThanOrEqual(READS)
    expect(kills).toBeGreaterThan(5)
    expect(readers.tips.size).toBeGreaterThan(100)
  })

  test('every row is right after workers die in mid-commit', { timeout: LONG_MS }, async (context) => {
    const rig = await replayRig(context, 'forks', { ...ON_FORKS, replay: { at: 70 } })
    const workers = [await proxiedWorker(context, rig, 0), await proxiedWorker(context, rig, 1)]
    const actions = expectedRows('forks', 'actions')
    // A backfill of the first blocks is among the commits.
    rig.start({ LIVE_FIRST: 'true' })
    const readers = new Readers((await startApiOn(rig.url)).origin, pictures, 0)
    for (let death = 0; death < 12; death++) {
      await workers[death % 2].dieInCommit(() => rig.node.advance())
      // What counts as stored is there, also for a reader who does not wait for the recovery.
      const [{ last }] = await rig.query(
        'SELECT CASE WHEN NOT EXISTS (SELECT FROM block_gaps) THEN irreversible_block END AS last FROM sync_status',
      )
      const stored = await vi.waitFor(
        () => rig.value('SELECT count(*) FROM actions WHERE block_num <= $1', [last]),
        SOON,
      )
      expect(Number(stored)).toBe(actions.filter(({ block_num }) => block_num <= last).length)
      if (last) await readers.readOnce()
      rig.node.advance(death % 3 === 0 ? 45 : 3)
    }
    rig.node.advance(1000)
    expect(await rig.checkSettled()).toBe('')
    expect(readers.torn).toEqual([])
    expect(Object.keys(readers.failures).filter((code) => code !== 'unavailable')).toEqual([])
    for (const { prepared } of workers) expect(await prepared()).toBe(0)
  })

  test.skipIf(!SPARE_URL)('a third worker is added and filled', { timeout: LONG_MS }, async (context) => {
    const rig = await replayRig(context, 'forks', ON_FORKS)
    const spare = new URL(SPARE_URL)
    const name = new URL(rig.url).pathname.slice(1)
    await runAt(SPARE_URL, `CREATE DATABASE ${name}`)
    context.onTestFinished(() => runAt(SPARE_URL, `DROP DATABASE ${name} WITH (FORCE)`))
    await runAt(Object.assign(new URL(SPARE_URL), { pathname: name }).href, 'CREATE EXTENSION citus')
    rig.start()
    const readers = await readersOn(context, rig, 1)
    await rig.reaches(40)
    rig.node.play(250)
    await rig.query('SELECT citus_add_node($1, $2)', [spare.hostname, spare.port])
    const before = await rig.value('SELECT last_block FROM sync_status')
    await runAt(rig.url, `SELECT rebalance_table_shards(rebalance_strategy := 'by_shard_count')`)
    const after = await rig.value('SELECT last_block FROM sync_status')
    expect([after > before, rig.node.done]).toEqual([true, false])
    await readers.read(20)
    rig.node.advance(1000)
    expect(await rig.checkSettled()).toBe('')
    await readers.stop()
    const onSpare = await rig.value(
      `SELECT sum(result::integer) FROM run_command_on_placements('blocks', 'SELECT count(*) FROM %s') WHERE nodeport = $1`,
      [spare.port],
    )
    expect(Number(onSpare)).toBeGreaterThan(50)
    expect([readers.torn, readers.failures]).toEqual([[], {}])
  })
})
