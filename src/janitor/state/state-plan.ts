// Deltas tell only what changed, so a table whose history is not stored from genesis lacks the rows that have not
// changed since. A state load reads those over RPC into base rows, while the chain goes on.
//
// The node answers each request from its head of that moment, so the rows are of different ages. A load therefore has a
// `stamp`, a final block that every row is at least as new as. All deltas after the stamp get stored and outrank base
// rows, so once the stored blocks pass the newest head that was read, every row is right. Each segment of a load keeps
// the heads that it was read at until they are final, and is read again if a fork drops one. As older history arrives,
// its deltas take over, and a load goes altogether when the history is whole.
//
// This file decides when a table needs a load and when it is whole; state-loader.ts does the reading. What must stay
// true: a table counts as whole only if the deltas from its stamp, or from genesis, to the tip have no hole.

import type { Chain } from '../../indexer/chain.js'
import { getInfo } from '../../node/rpc/chain-api.js'
import { Ranges } from '../../runtime/ranges.js'
import { Outdated } from '../../store/commit/commit.js'
import type { Coverage } from '../../store/gaps/coverage.js'
import { writeLocked } from '../../store/progress/progress.js'
import { preferDeltasFrom, retireLoad } from '../../store/state/loaded-rows.js'
import { beginLoad, type KnownTable, UNLISTED_TABLES } from '../../store/state/state-loads.js'
import { confirmReads, listReads, readAgain, type StateRead } from '../../store/state/state-reads.js'
import { includesScopes, type ScopeSelection, selectScopes } from '../../whitelist/selection.js'
import type { HeadCheck } from '../review/head-check.js'
import type { ReviewFindings } from '../review/review-findings.js'

/** What is known of one table's state. */
class TableState {
  readonly selection: ScopeSelection | undefined
  /** Blocks whose deltas are stored. A snapshot hides what its own block deleted, so it breaks the run. */
  private readonly known: Ranges
  /** Blocks whose deltas will be stored. */
  private readonly due: Ranges

  constructor(
    readonly table: KnownTable,
    private readonly coverage: Coverage,
  ) {
    const { tip, snapshots } = coverage.progress
    const entries = coverage
      .entriesFor(table.contract)
      .filter(({ entry }) => entry.startBlock <= tip && this.scopesOf([entry]))
    this.selection = this.scopesOf(entries.map(({ entry }) => entry))
    this.known = table.covered.minus(snapshots)
    this.due = entries.reduce((due, entry) => due.intersect(coverage.due([entry])), Ranges.span(1)).minus(snapshots)
  }

  /** Block 1 has no contract rows. */
  get hasWholeHistory(): boolean {
    return this.missingSince(1).isEmpty && this.coverage.progress.retained_floor === 1
  }

  /** The blocks that stand between the last whole state and the tip. */
  get missing(): Ranges {
    return this.missingSince(this.table.load?.stamp ?? 1)
  }

  get isWhole(): boolean {
    const { load } = this.table
    if (this.hasWholeHistory || load?.unreadable) return true
    // Loaded rows are ahead of the stored blocks until those reach the last head at which any was read.
    const isLoaded = !load || (load.done && load.wholeFrom <= this.coverage.progress.tip)
    return isLoaded && this.missing.isEmpty && this.isLoadWideEnough
  }

  needsLoad(soon: number): boolean {
    if (this.hasWholeHistory || this.table.load?.unreadable) return false
    return !this.isLoadWideEnough || this.missing.size > soon || !this.due.includes(this.missing)
  }

  /** The deltas of all later blocks must come, so a stamp is no lower than the last hole that will stay. */
  stampFor(nodeIrreversible: number): number {
    const { tip, retained_floor } = this.coverage.progress
    return Math.max(
      nodeIrreversible,
      retained_floor - 1,
      Ranges.span(1, tip).minus(this.known).minus(this.due).last ?? 0,
    )
  }

  /** The first block of the unbroken deltas that reach the stamp. */
  deltasFrom(stamp: number): number {
    return this.known.runAt(stamp)?.first ?? stamp + 1
  }

  private get isLoadWideEnough(): boolean {
    const { load } = this.table
    return !load || !this.selection || includesScopes(load.selection, this.selection)
  }

  private missingSince(block: number): Ranges {
    return Ranges.span(block + 1, this.coverage.progress.tip).minus(this.known)
  }

  private scopesOf(entries: Coverage['whitelist']['entries']): ScopeSelection | undefined {
    return selectScopes(entries, this.table.contract, this.table.table)
  }
}

/** Starts the loads that are needed, and lets history take the place of loaded rows. */
export async function planStateLoads(
  chain: Chain,
  { coverage, tables }: { coverage: Coverage; tables: KnownTable[] },
  findings: ReviewFindings,
  signal: AbortSignal,
): Promise<void> {
  const { database, name, rpc, settings } = chain
  const states = tables.map((table) => new TableState(table, coverage)).filter(({ selection }) => selection)
  for (const state of states) {
    const { contract, load } = state.table
    if (!state.isWhole) findings.incomplete.add(contract)
    if (!load) continue
    const first = Math.min(load.deltasFrom, state.deltasFrom(load.stamp))
    if (state.hasWholeHistory && load.deltasFrom > 2) await preferDeltasFrom(database, name, load, 1, signal)
    else if (!load.unreadable && first < load.deltasFrom) await preferDeltasFrom(database, name, load, first, signal)
    if (state.hasWholeHistory && !signal.aborted) await retireLoad(database, name, load, signal)
  }
  const needy = states.filter((state) => state.needsLoad(settings.STATE_LOAD_OVER_BLOCKS))
  if (needy.length === 0 || !rpc) return
  await findings.overRpc([], async () => {
    const { irreversible } = await rpc.pinned(getInfo, signal)
    await beginLoads(chain, coverage, needy, irreversible.num)
  })
}

async function beginLoads(
  { database, name, log }: Chain,
  coverage: Coverage,
  states: TableState[],
  nodeIrreversible: number,
): Promise<void> {
  await writeLocked(database, name, async (transaction, progress) => {
    const moved =
      progress.whitelist_version !== coverage.whitelist.version ||
      !progress.snapshots.equals(coverage.progress.snapshots)
    if (moved) throw new Outdated('the whitelist or the state has changed')
    for (const state of states) {
      const { contract, table } = state.table
      const stamp = state.stampFor(nodeIrreversible)
      const selection = state.selection as ScopeSelection
      await beginLoad(transaction, name, {
        contract,
        table,
        selection,
        stamp,
        deltasFrom: state.deltasFrom(stamp),
        done: false,
      })
      if (table !== UNLISTED_TABLES)
        log.info(`the stored blocks do not give the whole state of ${contract} ${table}, so it will be read over RPC`)
    }
  })
}

/** Rows that were read on a branch that has since been dropped are read again. */
export async function checkReads(
  { database, name, log }: Chain,
  reads: StateRead[],
  heads: HeadCheck,
  findings: ReviewFindings,
): Promise<void> {
  const [setBack, final] = [new Set<string>(), [] as StateRead[]]
  for (const read of reads) {
    if (setBack.has(read.loadId)) continue
    const verdicts = new Set<string | undefined>(read.forked ? ['dropped'] : [])
    for (const head of read.forked ? [] : read.heads) verdicts.add(await heads.verdictOn(head))
    if (verdicts.has('dropped') || verdicts.has('unseen')) findings.incomplete.add(read.contract)
    if (verdicts.has(undefined)) findings.undecided.add(read.contract)
    if (verdicts.has('dropped')) {
      log.info(`a fork may have changed rows of ${read.contract} that were read over RPC, so they are read again`)
      await readAgain(database, name, read)
      setBack.add(read.loadId)
    } else if (verdicts.size === 1 && verdicts.has('final')) final.push(read)
  }
  if (final.length === 0) return
  // A fork may have been committed since the list was read.
  const forked = new Set((await listReads(database, name)).filter((read) => read.forked).map(({ id }) => id))
  await confirmReads(
    database,
    final.filter(({ id }) => !forked.has(id)),
  )
}
