import { expect, vi } from 'vitest'
import { seeded } from '../../src/devchain/traffic.js'
import { readCursor } from '../../src/store/feed/cursor.js'
import { counter, runPlugins, totalsOf } from '../feed/plugins/rig.js'
import { faultyProxy } from '../support/network.js'
import { SOON } from '../support/waiting.js'

const STATE = `SELECT version, b.first_block, lacks, retained_floor,
    coalesce((SELECT cursor FROM internal.consumers WHERE name = 'plugin counter (rebuild)'), cursor) AS cursor,
    (SELECT coalesce(json_agg(s ORDER BY account), '[]') FROM app.sent s) AS totals
  FROM internal.plugin_builds b JOIN internal.consumers c ON c.name = b.consumer, sync_status WHERE name = 'plugin counter'`

/** A plugin with running totals and no onUndo, in a process of its own. Its faults do not change a seed's course. */
export class SimulatedPlugin {
  version = 1
  fromBlock = undefined

  constructor(
    private readonly context,
    private readonly rig,
    seed,
    private readonly random = seeded(-seed),
  ) {}

  async start() {
    const { context, rig, version, fromBlock } = this
    this.postgres = await faultyProxy(rig.url)
    context.onTestFinished(this.postgres.close)
    const env = { PG_LISTEN_URL: rig.url, LEASE_TIMEOUT_MS: '3000' }
    this.running = await runPlugins(context, this.postgres.url, [counter({ version, fromBlock, step: version })], env)
    return this
  }

  /** Arms faults, and replaces the process if it has died. */
  async disturb() {
    const { faults } = this.postgres
    if (this.random() < 0.05) faults.loseCommit = true
    if (this.random() < 0.05) faults.cutAfter = 1 + Math.floor(this.random() * 30)
    if (this.random() < 0.05) faults.dieAfter = 1 + Math.floor(this.random() * 100)
    await this.replaceDead()
  }

  async replaceDead() {
    if (!this.postgres.isClosed) return
    void this.running.stop()
    await this.start()
  }

  /** Where history is pruned, the new version starts at the last final block, which is kept for a while. */
  async changeVersion() {
    await this.running.stop()
    if (await this.rig.value('SELECT max_retained_blocks FROM internal.progress'))
      this.fromBlock = this.rig.chain.irreversible
    this.version++
    await this.start()
  }

  /** Waits until the totals are the chain's. A plugin or a rebuild that pruning has overtaken must say so instead. */
  settle() {
    return vi.waitFor(async () => {
      await this.replaceDead()
      const [{ version, first_block, lacks, cursor, retained_floor, totals }] = await this.rig.query(STATE)
      const isOvertaken = this.running.problems.list().some(({ cause }) => cause.includes('has been pruned'))
      if (isOvertaken) return expect(readCursor('l1', cursor).num + 1).toBeLessThan(retained_floor)
      const counts = (num) => num >= first_block && !lacks.some((lack) => lack.startsWith(`block ${num} `))
      expect([version, totals]).toEqual([
        String(this.version),
        totalsOf(this.rig.chain, { step: this.version, counts }),
      ])
    }, SOON)
  }
}
