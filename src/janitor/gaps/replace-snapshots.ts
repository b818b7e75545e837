import { isDeepStrictEqual } from 'node:util'
import { abiAt } from '../../indexer/abi-history.js'
import { inForce } from '../../indexer/abi-in-force.js'
import { BlockDecoder } from '../../indexer/block-decoder.js'
import { type Chain, taskOf } from '../../indexer/chain.js'
import { runPipeline } from '../../indexer/pipeline.js'
import { closedRequest, EndpointFault } from '../../node/ship/endpoint.js'
import { NotHeld } from '../../node/ship/endpoints.js'
import type { ShipStream } from '../../node/ship/stream.js'
import { Ranges } from '../../runtime/ranges.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import { commitBackfill } from '../../store/commit/commit-backfill.js'
import { readCoverage } from '../../store/gaps/coverage.js'
import { abiVersionAt } from '../../store/history/abi-versions.js'
import { type Lease, tryLease } from '../../store/progress/leases.js'
import { readProgress, readSnapshot, updateProgress } from '../../store/progress/progress.js'
import { abisKnownOnlyFrom, listSnapshots } from '../../store/state/snapshots.js'
import { recordUnnoticedSnapshots } from '../../store/state/unnoticed-snapshots.js'
import { Matcher } from '../../whitelist/matcher.js'
import type { Step } from '../worker.js'
import { entriesAt } from './job-plan.js'
import { RetrySchedule } from './retry-schedule.js'

/** Replaces stored blocks that hold a node's whole state with the true ones, from any endpoint that has those. */
export class SnapshotReplacer {
  /** For each block that no endpoint gave. */
  private readonly schedules = new Map<number, RetrySchedule>()

  constructor(private readonly chain: Chain) {}

  /** Tries each block that is due. That no endpoint has one, or that some are down, is no failure. */
  async replaceDue(signal: AbortSignal): Promise<Step> {
    const { database, name } = this.chain
    const progress = await readProgress(database, name)
    let step: Step = 'idle'
    for (const { block_num: block } of listSnapshots(progress)) {
      const schedule = this.schedules.get(block) ?? new RetrySchedule(this.chain)
      // A fork under a snapshot is undone by its record, which therefore stays until the block is final.
      if (block > progress.irreversible || signal.aborted || !schedule.isDue) continue
      const task = { ...taskOf(this.chain, `backfill ${block}`), blocks: Ranges.span(block, block) }
      let isReplaced = false
      const work = async (lease: Lease): Promise<void> => {
        isReplaced = await schedule.try(() => this.replace(block, lease))
        if (isReplaced) this.schedules.delete(block)
        else this.schedules.set(block, schedule)
      }
      if (!(await tryLease(database, task, work, signal))) step = 'busy'
      else if (isReplaced && step === 'idle') step = 'worked'
    }
    return step
  }

  private async replace(block: number, lease: Lease): Promise<boolean> {
    const { chain } = this
    const { database, name, log } = chain
    const coverage = await readCoverage(database, name)
    if (!coverage.progress.snapshots.has(block)) return true
    const { version, mappings } = coverage.whitelist
    const entries = entriesAt(coverage, block)
    let knownOnlyFromIt: Set<string> | undefined
    const decoder = new BlockDecoder(name, entries, mappings, coverage.progress.omit, async (contract) => {
      knownOnlyFromIt ??= await readSnapshot(database, (session) => abisKnownOnlyFrom(session, name, block))
      const after = knownOnlyFromIt.has(contract) && (await abiVersionAt(database, name, contract, block + 1))
      return after ? inForce(after.raw) : abiAt(chain, contract, block, 'last known', lease.signal)
    })
    const writer = { database, chain: name, lease, whitelistVersion: version, entries }
    const { contracts } = decoder.matcher
    const store = (stream: ShipStream): Promise<void> =>
      runPipeline(chain, stream, decoder, {
        batchBytes: 0,
        connections: 1,
        place: () => 'next',
        commit: async (batch, previousCommit) => {
          await commitBackfill(writer, { batch, previousCommit, contracts, rewrite: '*', replacesSnapshot: true })
          log.info(`block ${block} held a node's whole state, and now has its own actions and deltas`)
        },
      })
    return readInFull(chain, block, decoder.matcher, store, lease.signal)
  }
}

/** Whether some endpoint has a block with its own actions and deltas. */
export async function isHeldInFull(chain: Chain, block: number, signal: AbortSignal): Promise<boolean> {
  const matcher = new Matcher((await readWhitelist(chain.database, chain.name)).entries)
  return readInFull(chain, block, matcher, (stream) => stream.next().finally(() => stream.close()), signal)
}

/**
 * Hands `read` a stream of the one block. Only reading it shows whether it is the true one, so each endpoint gets a
 * try.
 */
async function readInFull(
  chain: Chain,
  block: number,
  { wantsActions: traces, wantsTables: deltas }: Matcher,
  read: (stream: ShipStream) => Promise<unknown>,
  signal: AbortSignal,
): Promise<boolean> {
  const request = { ...closedRequest({ first: block, last: block }, { traces, deltas }), inFull: true }
  await shareWholeStates(chain)
  for (const _ of chain.ship.all) {
    try {
      await read(await chain.ship.open(request, signal))
      return !signal.aborted
    } catch (error) {
      if (error instanceof NotHeld) break
      if (!(error instanceof EndpointFault)) throw error
    }
  }
  await shareWholeStates(chain)
  return false
}

/** A whole state can be gigabytes, so the database remembers which endpoint's log begins with one. */
async function shareWholeStates({ database, name, ship }: Chain): Promise<void> {
  const stored = (await readProgress(database, name)).logs_begun_at
  const known = { ...stored }
  for (const endpoint of ship.all) {
    const block = endpoint.logBegunAt ?? stored[endpoint.key]
    if (block === undefined) continue
    endpoint.logBegunAt = block
    known[endpoint.key] = block
  }
  if (!isDeepStrictEqual(known, stored)) await updateProgress(database, name, { logs_begun_at: known })
}

/**
 * The first look at a database of format 1. What an endpoint can repair is repaired before any table is read over RPC.
 */
export async function findUnnoticedSnapshots(chain: Chain, signal: AbortSignal): Promise<void> {
  const found = await recordUnnoticedSnapshots(chain.database, chain.name)
  if (found.isEmpty) return
  chain.log.warn(
    `blocks ${found} seem to hold a node's whole state in place of their deltas, so they are fetched again`,
  )
  await new SnapshotReplacer(chain).replaceDue(signal)
}
