import { abiAt } from '../indexer/abi-history.js'
import { BlockDecoder } from '../indexer/block-decoder.js'
import type { Chain } from '../indexer/chain.js'
import { runPipeline } from '../indexer/pipeline.js'
import { NotHeld } from '../node/ship-endpoints.js'
import { sleep } from '../runtime/waiting.js'
import { markAvailable, markUnavailable } from '../store/availability.js'
import { Outdated } from '../store/commit.js'
import { commitBackfill } from '../store/commit-backfill.js'
import type { Coverage } from '../store/coverage.js'
import type { Lease } from '../store/leases.js'
import { readProgress } from '../store/progress.js'
import { Matcher } from '../whitelist/matcher.js'
import type { Job } from './job-plan.js'

/** Beside a head syncer, batches are small, so that it never waits long for the chain's lock. */
export type Pace = 'beside the head' | 'alone'

const LAG_THAT_SLOWS_BACKFILLS = 20

/** Stores a job's blocks, or as many as it can before the stream ends. What is left is planned again. */
export async function backfill(chain: Chain, coverage: Coverage, job: Job, lease: Lease, pace: Pace): Promise<void> {
  const { database, name, ship, settings, log } = chain
  const { whitelist, progress } = coverage
  const decoder = new BlockDecoder(name, job.entries, whitelist.mappings, (contract, block) =>
    abiAt(chain, contract, block, 'last known', lease.signal),
  )
  const { wantsActions: traces, wantsTables: deltas, contracts } = decoder.matcher
  const request = { first: job.first, last: job.last, have: [], irreversibleOnly: false, traces, deltas, waits: false }
  const stream = await ship.open(request, lease.signal).catch(async (error) => {
    if (!(error instanceof NotHeld)) throw error
    const lost = coverage.lacking
      .plus(coverage.rewrites.get(job.rewrite ?? '') ?? coverage.lacking)
      .within(job.first, error.nextHeld - 1)
    log.warn(`no SHiP endpoint holds blocks ${lost}: they are listed as unavailable`)
    for (const range of lost.parts) await markUnavailable(database, name, range)
  })
  if (!stream) return
  // The rewrite of one contract does not complete an entry for all contracts.
  const entries = job.rewrite && job.rewrite !== '*' ? [] : job.entries
  const writer = { database, chain: name, lease, whitelistVersion: whitelist.version, entries }
  let below: { num: number; id: string | undefined } = { num: job.first - 1, id: undefined }
  await runPipeline(chain, stream, decoder, {
    batchBytes: pace === 'alone' ? 4 * 2 ** 20 : 2 ** 20,
    connections: pace === 'alone' ? settings.WRITE_CONNECTIONS : 1,
    place: (block) => {
      if (block.num !== below.num + 1) throw new Outdated('the node has switched branches')
      if (below.id && block.previous && block.previous !== below.id)
        throw stream.blame(`its block ${block.num} does not follow the one before`)
      below = block
      return 'next'
    },
    // Reversible blocks are proven by the stored block above them, so they go in one batch.
    holdsOn: ({ num }) => num > progress.irreversible,
    commit: async (batch, turn) => {
      if (pace === 'beside the head') await yieldToHead(chain, lease.signal)
      await commitBackfill(writer, { batch, turn, contracts, rewrite: job.rewrite })
    },
  })
}

async function yieldToHead({ database, name }: Chain, signal: AbortSignal): Promise<void> {
  const { tip, node_irreversible, committed_at } = await readProgress(database, name)
  const isCatchingUp = node_irreversible - tip > LAG_THAT_SLOWS_BACKFILLS && Date.now() - Number(committed_at) < 2000
  if (isCatchingUp) await sleep(200, signal)
}

/** Asks whether some endpoint now holds blocks that none did. */
export async function retryUnavailable(
  { database, name, ship }: Chain,
  coverage: Coverage,
  signal: AbortSignal,
): Promise<void> {
  const { wantsActions: traces, wantsTables: deltas } = new Matcher(coverage.whitelist.entries)
  for (const range of coverage.progress.unavailable.within(coverage.progress.retained_floor).parts) {
    const request = {
      first: range.first,
      last: range.first,
      have: [],
      irreversibleOnly: false,
      traces,
      deltas,
      waits: false,
    }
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
