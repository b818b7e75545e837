import type { BlockRequest, ShipEndpoint } from '../node/ship/endpoint.js'
import { NotHeld } from '../node/ship/endpoints.js'
import type { BlockStream } from '../node/ship/stream.js'
import type { Range } from '../runtime/ranges.js'
import { readWhitelist } from '../store/catalog/whitelist.js'
import type { Batch } from '../store/commit/batch.js'
import { Outdated, type Tip, tipOf, type Writer } from '../store/commit/commit.js'
import { closeBranch, commitHead } from '../store/commit/commit-head.js'
import { markUnavailable } from '../store/gaps/availability.js'
import { storedBlocks } from '../store/history/block-rows.js'
import { partitionStart } from '../store/partitions/partitions.js'
import type { Lease } from '../store/progress/leases.js'
import { readProgress, readSnapshot } from '../store/progress/progress.js'
import { discardUnstored } from '../store/shards/head-steps.js'
import { abiAt } from './abi-history.js'
import { BlockDecoder } from './block-decoder.js'
import { Branch } from './branch.js'
import type { Chain } from './chain.js'
import { largeBytes, runPipeline, type Strategy } from './pipeline.js'
import { Retrier } from './retrier.js'

/** The head comes from the preferred endpoint. This many final blocks before it are history, which all may serve. */
const FAR_BEHIND_BLOCKS = 500

/** Extends the stored tip from the node, through forks and failures, for as long as it holds the head's lease. */
export class HeadFollower {
  /** The endpoint that the last stream came from. */
  endpoint: ShipEndpoint | undefined
  /** When it last committed. */
  committedAt = 0
  /** The head that the node last told of, which a commit that fails or waits does not record. */
  nodeHead = 0
  private readonly retrier: Retrier

  constructor(
    private readonly chain: Chain,
    private readonly lease: Lease,
    private readonly onCommit?: (batch: Batch) => void,
  ) {
    this.retrier = new Retrier(chain, 'following the head')
  }

  /** Goes on from the tip, or from the start of `range` if that is higher, until the node has confirmed its end. */
  follow(range: Range): Promise<void> {
    return this.retrier.until(() => this.readOneStream(range), this.lease.signal)
  }

  /** Every stream starts from what the database holds, so that no failure leaves anything to guess. */
  private async readOneStream(range: Range): Promise<'again' | 'done'> {
    const { chain, lease } = this
    const { database, name, settings } = chain
    const { progress, whitelist, recent } = await readSnapshot(database, async (session) => {
      const progress = await readProgress(session, name)
      const recent = await storedBlocks(session, name, { first: progress.irreversible, last: progress.tip })
      return { progress, recent, whitelist: await readWhitelist(session, name) }
    })
    const writer = { database, chain: name, lease, whitelistVersion: whitelist.version, entries: whitelist.entries }
    await discardUnstored(writer)
    if (progress.irreversible >= range.last) return 'done'
    const tip = tipOf(progress)
    const wanted = progress.wanted.minus(progress.unavailable)
    const goesOn = range.first <= tip.num + 1
    const lowest = goesOn
      ? Math.min(progress.stored.within(progress.irreversible + 1).first ?? tip.num + 1, tip.num + 1)
      : range.first
    const branch = new Branch(tip, progress.irreversible, recent, wanted.within(lowest))
    const run = wanted.within(
      branch.firstUnknown ?? Math.max(range.first, Math.min(tip.num + 1, range.last)),
      range.last,
    ).parts[0]
    if (!run) return 'done'

    if (run.first > tip.num + 1 && branch.reversible.length > 0) {
      await closeBranch(writer, tip, await this.isFinal(tip))
      return 'again'
    }
    const decoder = new BlockDecoder(name, whitelist.entries, whitelist.mappings, progress.omit, (contract, block) =>
      abiAt(chain, contract, block, 'present', lease.signal),
    )
    const { wantsActions: traces, wantsTables: deltas } = decoder.matcher
    const request = {
      ...run,
      have: branch.reversible,
      irreversibleOnly: settings.IRREVERSIBLE_ONLY,
      traces,
      deltas,
      waits: true,
    }
    const stream = await this.open(request, Number.isFinite(range.last) ? undefined : FAR_BEHIND_BLOCKS)
    if (!stream) return 'again'
    const { head, irreversible } = stream.status
    this.nodeHead = head.num
    if ((settings.IRREVERSIBLE_ONLY ? irreversible : head).num <= tip.num) this.retrier.hasNothingToDo()
    await runPipeline(chain, stream, decoder, this.strategy(stream, branch, writer)).catch(async (error) => {
      // A fork under the oldest block of a pruned node cannot be traced, so all that it may have touched goes.
      if (error instanceof Untraceable) await closeBranch(writer, tip, false)
      else throw error
    })
    return stream.expected > range.last ? 'done' : 'again'
  }

  private async open(request: BlockRequest, fewestSpread: number | undefined): Promise<BlockStream | undefined> {
    const { database, name, ship, log, metrics } = this.chain
    try {
      const stream = await ship.openSpread(request, this.lease.signal, fewestSpread)
      if (stream.endpoint !== this.endpoint) {
        if (this.endpoint || stream.endpoint !== ship.all[0]) metrics.failovers.inc({ service: 'ship' })
        log.info(`reading from SHiP ${stream.endpoint.name}, at block ${request.first}`)
      }
      this.endpoint = stream.endpoint
      return stream
    } catch (error) {
      if (!(error instanceof NotHeld)) throw error
      log.warn(`${error.message}: they are listed as unavailable`)
      await markUnavailable(database, name, { first: error.block, last: error.nextHeld - 1 })
      return undefined
    }
  }

  /** Whether the node has our tip among its irreversible blocks. */
  private async isFinal({ num, id }: Tip): Promise<boolean> {
    const block = await this.chain.ship.blockIdAt(num, this.lease.signal)
    return block !== undefined && block.id === id && block.isFinal
  }

  private strategy(stream: BlockStream, branch: Branch, writer: Writer): Strategy {
    const { settings, log, metrics, partitions } = this.chain
    const onto = new WeakMap<Batch, Tip>()
    const untraced = stream.request.have.length < branch.reversible.length
    let [started, caughtUp, highest] = [false, false, 0]
    return {
      batchBytes: largeBytes(settings.WRITE_CONNECTIONS),
      connections: settings.WRITE_CONNECTIONS,
      place: (block) => {
        const placement = branch.place(block)
        if (placement === 'contradicts final')
          throw stream.blame(`its block ${block.num} would replace a block that is final`, true, block)
        if (placement !== 'unlinked') return placement
        if (untraced && !started) throw new Untraceable()
        throw stream.blame(`its block ${block.num} does not follow the one before`, false, block)
      },
      added: (block, batch) => {
        if (!onto.has(batch)) onto.set(batch, branch.tip)
        branch.add(block)
        batch.irreversible = branch.irreversible
        batch.nodeHead = this.nodeHead = block.nodeHead
        batch.nodeIrreversible = block.nodeIrreversible.num
      },
      commit: async (batch, previousCommit) => {
        const tip = onto.get(batch) as Tip
        const [isFirst, wasCaughtUp] = [!started, caughtUp]
        started = true
        highest = Math.max(highest, tip.num)
        caughtUp ||= batch.last >= (settings.IRREVERSIBLE_ONLY ? batch.nodeIrreversible : batch.nodeHead)
        const wakesJanitor =
          isFirst || caughtUp !== wasCaughtUp || partitionStart(batch.last, partitions.size) > tip.num
        await commitHead(writer, { batch, onto: tip, highest, previousCommit, isFirst, wakesJanitor })
        this.retrier.succeeded()
        this.committedAt = Date.now()
        this.onCommit?.(batch)
        if (batch.snapshot === 'without state')
          log.warn(`the state in block ${batch.first} is over SHIP_MAX_MESSAGE_MB, so it will be read over RPC`)
        if (batch.first > tip.num) return
        metrics.forks.inc()
        metrics.forkDepth.observe(tip.num - batch.first + 1)
        log.info(`fork: blocks ${batch.first} to ${tip.num} were replaced`)
      },
    }
  }
}

class Untraceable extends Outdated {}
