import { expect, vi } from 'vitest'
import { faultyProxy } from '../support/network.js'
import { onWorkers, runAt } from '../support/postgres/citus.js'
import { SOON } from '../support/waiting.js'

/** Set if the workers run on this machine and serve nobody else. One is then crashed, and not just cut off. */
const MAY_CRASH = Boolean(process.env.TEST_CITUS_MAY_CRASH)

/** Has the coordinator reach a worker through a proxy. */
export async function proxiedWorker(context, { url, query }, index) {
  const direct = onWorkers(url)[index]
  const proxy = await faultyProxy(direct)
  context.onTestFinished(proxy.close)
  const [from, to] = [direct, proxy.url].map((one) => new URL(one))
  await query(
    'SELECT citus_update_node(nodeid, nodename, $1) FROM pg_dist_node WHERE (nodename, nodeport) = ($2, $3)',
    [to.port, from.hostname, from.port],
  )
  await query('SELECT start_metadata_sync_to_all_nodes()')
  // Postgres restarts all of a server's processes when one is killed.
  const crash = async () => {
    const [{ pid }] = await runAt(direct, `SELECT pid FROM pg_stat_activity WHERE backend_type = 'walwriter'`)
    process.kill(pid, 'SIGKILL')
  }
  const prepared = () =>
    runAt(direct, 'SELECT FROM pg_prepared_xacts WHERE database = current_database()').then(({ length }) => length)
  return {
    prepared,
    /** Ends the worker's part in the next commit after it is prepared, so that COMMIT only warns. */
    async dieInCommit(cause = () => {}) {
      proxy.faults.holdBack = 'COMMIT PREPARED'
      await vi.waitUntil(() => proxy.held.length > 0 || void cause(), { ...SOON, interval: 200 })
      expect(await prepared()).toBeGreaterThan(0)
      if (MAY_CRASH) await crash()
      proxy.held.length = 0
      proxy.cutAll()
      proxy.heal()
      await vi.waitFor(prepared, SOON)
    },
  }
}
