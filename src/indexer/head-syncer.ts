import { sql } from 'kysely'
import { getInfo } from '../node/chain-api.js'
import { sleep } from '../runtime/waiting.js'
import { type Lease, tryLease } from '../store/leases.js'
import { updateProgress } from '../store/progress.js'
import { type Chain, taskOf } from './chain.js'
import { HeadFollower } from './head-follower.js'
import { Retrier } from './retrier.js'
import { applyStartSettings } from './start-position.js'

export const HEAD = 'head'
const REPORT_EVERY_MS = 1000
const CHECK_EVERY_MS = 30_000
const STANDBY_POLL_MS = 300
const QUIET_MS = 3000

/** Follows the chain until the signal aborts. If another process does so, this one waits to take over. */
export async function runHeadSyncer(chain: Chain, signal: AbortSignal): Promise<void> {
  const { database, name, log } = chain
  const retrier = new Retrier(chain, 'following the head')
  let hasSaid = false
  await retrier.until(async () => {
    const hasLed = await tryLease(database, taskOf(chain, HEAD), (lease) => lead(chain, lease), signal)
    if (!hasLed && !hasSaid) log.info(`another process follows the head of ${name}; this one waits to take over`)
    if (!hasLed) retrier.succeeded()
    hasSaid = !hasLed
    await sleep(STANDBY_POLL_MS, signal)
    return 'again'
  }, signal)
}

async function lead(chain: Chain, lease: Lease): Promise<void> {
  let first = 1
  await new Retrier(chain, 'finding where to start').until(async () => {
    const node = await chain.ship.status(lease.signal)
    await applyStartSettings(chain, node)
    if (chain.settings.LIVE_FIRST) first = node.irreversible.num
  }, lease.signal)
  const follower = new HeadFollower(chain, lease)
  const ended = new AbortController()
  const reporting = report(chain, follower, ended.signal)
  try {
    await follower.follow({ first, last: Number.POSITIVE_INFINITY })
  } finally {
    ended.abort()
    await reporting
  }
}

/** Keeps the state of the endpoints in the database, where any process can show it, and the lag true while no block comes. */
async function report(chain: Chain, follower: HeadFollower, signal: AbortSignal): Promise<void> {
  const { database, name, ship, rpc } = chain
  const repeat = async (everyMs: number, step: () => Promise<unknown>): Promise<void> => {
    while (!signal.aborted) {
      await sleep(everyMs, signal)
      if (!signal.aborted) await step().catch(() => {})
    }
  }
  let [reported, askedAt] = ['', 0]
  await Promise.all([
    repeat(REPORT_EVERY_MS / 4, async () => {
      const endpoints = {
        ship: ship.all.map((one) => ({
          url: one.name,
          active: one === follower.endpoint && !one.error,
          up: !one.error,
          error: one.error,
        })),
        rpc: rpc?.endpoints() ?? [],
      }
      if (JSON.stringify(endpoints) === reported) return
      await updateProgress(database, name, { endpoints })
      reported = JSON.stringify(endpoints)
    }),
    repeat(REPORT_EVERY_MS, async () => {
      const isQuiet = Date.now() - follower.committedAt > QUIET_MS
      if (!rpc || Date.now() - askedAt < (isQuiet ? QUIET_MS : 10_000)) return
      askedAt = Date.now()
      const { head } = await rpc.pinned(getInfo, signal)
      if (isQuiet)
        await database.rows(
          sql`UPDATE internal.progress SET node_head = ${head.num} WHERE chain = ${name} AND node_head < ${head.num}`,
        )
    }),
    repeat(CHECK_EVERY_MS, () =>
      ship.check(follower.endpoint ? ship.all.slice(ship.all.indexOf(follower.endpoint) + 1) : [], signal),
    ),
  ])
}
