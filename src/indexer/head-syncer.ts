import { getInfo } from '../node/rpc/chain-api.js'
import { sleep } from '../runtime/waiting.js'
import { type Lease, tryLease } from '../store/progress/leases.js'
import { raiseNodeHead, readProgress, updateProgress } from '../store/progress/progress.js'
import { type Chain, taskOf } from './chain.js'
import { HeadFollower } from './head-follower.js'
import { recordOmit } from './omissions.js'
import { Retrier } from './retrier.js'
import { applyStartSettings } from './start-position.js'

export const HEAD = 'head'
const REPORT_EVERY_MS = 250
const CHECK_EVERY_MS = 30_000
const STANDBY_POLL_MS = 300
const ASK_EVERY_MS = 10_000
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
    await recordOmit(chain)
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

/**
 * Keeps the state of the endpoints in the database, where any process can show it, and the lag true while no block
 * is stored.
 */
async function report(chain: Chain, follower: HeadFollower, signal: AbortSignal): Promise<void> {
  const { database, name, ship, rpc, problems } = chain
  const repeat = async (task: string, everyMs: number, step: () => Promise<unknown>): Promise<void> => {
    while (!signal.aborted) {
      await sleep(everyMs, signal)
      if (signal.aborted) break
      await step().then(
        () => problems.succeeded(task),
        (error) => problems.failed(task, error),
      )
    }
    problems.succeeded(task)
  }
  let [reported, askedAt] = ['', 0]
  await Promise.all([
    repeat('recording the state of the endpoints', REPORT_EVERY_MS, async () => {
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
    repeat("recording the node's head", QUIET_MS, async () => {
      const isQuiet = (): boolean => Date.now() - follower.committedAt > QUIET_MS
      if (isQuiet()) await raiseNodeHead(database, name, follower.nodeHead)
      if (!rpc || (!isQuiet() && Date.now() - askedAt < ASK_EVERY_MS)) return
      askedAt = Date.now()
      rpc.noteHead((await readProgress(database, name)).node_head)
      // An outage of RPC shows in the state of its endpoints.
      const info = await rpc.pinned(getInfo, signal).catch(() => undefined)
      if (info && isQuiet()) await raiseNodeHead(database, name, info.head.num)
    }),
    repeat('checking the backup endpoints', CHECK_EVERY_MS, () =>
      ship.check(follower.endpoint ? ship.all.slice(ship.all.indexOf(follower.endpoint) + 1) : [], signal),
    ),
  ])
}
