import { abiAt } from '../../indexer/abi-history.js'
import { BlockDecoder } from '../../indexer/block-decoder.js'
import type { Chain } from '../../indexer/chain.js'
import { largeBytes, runPipeline } from '../../indexer/pipeline.js'
import { closedRequest } from '../../node/ship/endpoint.js'
import { NotHeld } from '../../node/ship/endpoints.js'
import type { BlockStream } from '../../node/ship/stream.js'
import { Ranges } from '../../runtime/ranges.js'
import { sleep } from '../../runtime/waiting.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import type { Batch } from '../../store/commit/batch.js'
import { Outdated } from '../../store/commit/commit.js'
import { commitBackfill, isOnStoredBranch, unproven } from '../../store/commit/commit-backfill.js'
import { markAvailable, markUnavailable } from '../../store/gaps/availability.js'
import type { Coverage } from '../../store/gaps/coverage.js'
import { storedBlocks } from '../../store/history/block-rows.js'
import type { Lease } from '../../store/progress/leases.js'
import { readProgress } from '../../store/progress/progress.js'
import { bareSnapshots } from '../../store/state/snapshots.js'
import { Matcher } from '../../whitelist/matcher.js'
import type { Job } from './job-plan.js'

/** Beside a head syncer, batches are small, so that it never waits long for the chain's lock. */
export type Pace = 'beside the head' | 'alone'

const LAG_THAT_SLOWS_BACKFILLS = 20
/** A long job hands back what is left of it, so that a newer and smaller gap gets its turn. */
const LONGEST_TURN_MS = { 'beside the head': 15_000, alone: 150_000 }

/** Stores a job's blocks, or as many as it can before the stream or its turn ends. What is left is planned again. */
export async function backfill(chain: Chain, coverage: Coverage, job: Job, lease: Lease, pace: Pace): Promise<void> {
  const { database, name, ship, settings, log } = chain
  const { whitelist, progress } = coverage
  const decoder = new BlockDecoder(name, job.entries, whitelist.mappings, progress.omit, (contract, block) =>
    abiAt(chain, contract, block, 'last known', lease.signal),
  )
  const { wantsActions: traces, wantsTables: deltas, contracts } = decoder.matcher
  const request = { ...closedRequest(job, { traces, deltas }), inFull: job.inFull }
  const stream = await ship.openSpread(request, lease.signal).catch(async (error) => {
    if (!(error instanceof NotHeld)) throw error
    const rewrites = (job.rewrite && coverage.rewrites.get(job.rewrite)) || Ranges.NONE
    const lost = coverage.lacking.plus(rewrites).within(job.first, error.nextHeld - 1)
    log.warn(`no SHiP endpoint holds blocks ${lost}: they are listed as unavailable`)
    for (const range of lost.parts) await markUnavailable(database, name, range)
  })
  if (!stream) return
  // The rewrite of one contract does not complete an entry for all contracts.
  const entries = job.rewrite && job.rewrite !== '*' ? [] : job.entries
  const writer = { database, chain: name, lease, whitelistVersion: whitelist.version, entries }
  let below: { num: number; id: string | undefined } = { num: job.first - 1, id: undefined }
  const endsAt = performance.now() + LONGEST_TURN_MS[pace]
  await runPipeline(chain, stream, decoder, {
    batchBytes: pace === 'alone' ? largeBytes(settings.WRITE_CONNECTIONS) : 2 ** 20,
    connections: pace === 'alone' ? settings.WRITE_CONNECTIONS : 1,
    place: (block) => {
      if (block.num !== below.num + 1) throw new Outdated('the node has switched branches')
      if (below.id && block.previous && block.previous !== below.id)
        throw stream.blame(`its block ${block.num} does not follow the one before`, false, block)
      below = block
      return 'next'
    },
    // Reversible blocks are proven by the stored block above them, so they go in one batch.
    holdsOn: ({ num, nodeIrreversible }) => num > Math.min(progress.irreversible, nodeIrreversible.num),
    added: (block, batch) => {
      batch.nodeIrreversible = block.nodeIrreversible.num
    },
    commit: async (batch, previousCommit) => {
      if (pace === 'beside the head') await yieldToHead(chain, lease.signal)
      if (batch.last > batch.nodeIrreversible && batch.hasBlocks) await checkOnStoredBranch(chain, stream, batch)
      await commitBackfill(writer, { batch, previousCommit, contracts, rewrite: job.rewrite })
      // Only progress ends a turn, so that a stall is left for the stream to find and a huge block to arrive.
      if (performance.now() > endsAt) stream.close()
    },
  })
}

/**
 * Blocks that the node does not know to be final may be of a dead branch, however long ago they became final for us.
 */
async function checkOnStoredBranch({ database, name, log }: Chain, stream: BlockStream, batch: Batch): Promise<void> {
  const { last } = batch
  const stored = await storedBlocks(database, name, { first: last, last: last + 1 })
  const progress = await readProgress(database, name)
  if (isOnStoredBranch(batch, stored, progress)) return
  // A restored node's first block does not name its parent, and the node that it replaced will see no more blocks.
  if (bareSnapshots(progress).has(last + 1) && stream.status.head.num === last)
    return log.warn(`block ${last} is not known to be final, but is taken as the parent of the restored node's first`)
  if (last > progress.irreversible) throw unproven(batch)
  throw stream.blame(`it has not seen block ${last} become final`)
}

async function yieldToHead({ database, name }: Chain, signal: AbortSignal): Promise<void> {
  const { tip, node_irreversible, committed_at } = await readProgress(database, name)
  const isCatchingUp = node_irreversible - tip > LAG_THAT_SLOWS_BACKFILLS && Date.now() - Number(committed_at) < 3000
  if (isCatchingUp) await sleep(200, signal)
}

/** Asks whether some endpoint now holds blocks that none did. */
export async function retryUnavailable({ database, name, ship }: Chain, signal: AbortSignal): Promise<void> {
  const { unavailable, retained_floor } = await readProgress(database, name)
  const { wantsActions: traces, wantsTables: deltas } = new Matcher((await readWhitelist(database, name)).entries)
  for (const range of unavailable.within(retained_floor).parts) {
    const request = closedRequest({ first: range.first, last: range.first }, { traces, deltas })
    const held = await ship.open(request, signal).then(
      (stream) => {
        stream.close()
        return range.first
      },
      (error) => (error instanceof NotHeld ? error.nextHeld : Number.POSITIVE_INFINITY),
    )
    if (held <= range.last) await markAvailable(database, name, { first: held, last: range.last })
  }
}
