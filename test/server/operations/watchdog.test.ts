import { expect, test } from 'vitest'
import { runHeadSyncer } from '../../../src/indexer/head-syncer.js'
import { unstoredBlocks } from '../../../src/server/operations/findings.js'
import { Prober } from '../../../src/server/operations/prober.js'
import { Watchdog } from '../../../src/server/operations/watchdog.js'
import { reportProcess } from '../../../src/store/status/processes.js'
import { readReports } from '../../../src/store/status/vitals.js'
import { devRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'

/** Starts an indexer whose watchdog has next to no patience, and waits until it reads from its node. */
async function watchedIndexer(rig, env = {}) {
  let opened: object
  rig.start({ WEDGED_AFTER_MS: '100', ...env }, (chain, signal) => {
    const prober = new Prober(chain)
    opened = { ...chain, prober, watchdog: new Watchdog(chain.database.name, prober, chain.metrics, chain.settings) }
    return runHeadSyncer(chain, signal).finally(() => prober.close())
  })
  await until(async () => (await opened?.prober.probe())?.endpoints.ship.some(({ active }) => active))
  return opened
}

test('an indexer that waits for its first block to become final is neither stalled nor wedged', async (context) => {
  const rig = await devRig(context)
  const env = { IRREVERSIBLE_ONLY: 'true', INDEX_FROM_BLOCK: String(rig.chain.head.num) }
  const { database, prober, watchdog } = await watchedIndexer(rig, env)
  const record = { chain: 'l1', host: 'here', roles: ['indexer'], irreversible_only: true, consumers: [] }
  await reportProcess(database, record, [])
  const [{ vitals }, reports] = [await prober.probe(), await readReports(rig.query, 'l1')]
  expect(vitals.node_irreversible).toBeLessThan(vitals.floor_block)
  expect([unstoredBlocks(reports, vitals), await watchdog.whyWedged()]).toEqual([undefined, undefined])
  expect(unstoredBlocks(reports, { ...vitals, node_irreversible: vitals.floor_block })?.cause).toContain('stalled')
})

test('a consumer that keeps failing does not hide an indexer that hangs', async (context) => {
  const rig = await devRig(context)
  const { metrics, watchdog } = await watchedIndexer(rig)
  await rig.reaches(rig.chain.head.num)
  const blocker = await rig.database.pool.connect()
  try {
    await blocker.query('BEGIN; LOCK public.blocks IN SHARE MODE')
    rig.chain.extend(2)
    await until(() => watchdog.whyWedged())
    metrics.errors.inc({ source: 'consumer' })
    expect(await watchdog.whyWedged()).toContain('blocks are waiting')
  } finally {
    blocker.release(true)
  }
})
