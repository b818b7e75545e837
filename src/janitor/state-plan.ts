import type { Chain } from '../indexer/chain.js'
import { getInfo } from '../node/chain-api.js'
import { Outdated } from '../store/commit.js'
import { Coverage } from '../store/coverage.js'
import { believeDeltasFrom, confirmReads, listReads, readAgain, retireLoad } from '../store/loaded-rows.js'
import { readSnapshot, writeLocked } from '../store/progress.js'
import { Ranges } from '../store/ranges.js'
import { beginLoad, type KnownTable, listTables, UNLISTED_TABLES } from '../store/state-loads.js'
import { includesScopes, type ScopeSelection, selectScopes } from '../whitelist/selection.js'
import { headChecker } from './head-check.js'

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
    return (
      this.hasWholeHistory ||
      Boolean(load?.unreadable) ||
      ((load?.done ?? true) && this.missing.isEmpty && this.isLoadWideEnough)
    )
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

/** Starts the loads that are needed, and lets history take the place of loaded rows. Returns the contracts whose state is not whole. */
export async function tendState(chain: Chain, signal: AbortSignal): Promise<Set<string>> {
  const { database, name, rpc, settings, log } = chain
  await checkReads(chain, signal)
  const { coverage, tables } = await readSnapshot(database, async (session) => ({
    coverage: await Coverage.read(session, name),
    tables: await listTables(session, name),
  }))
  const states = tables.map((table) => new TableState(table, coverage)).filter(({ selection }) => selection)
  for (const state of states) {
    const { load } = state.table
    if (!load) continue
    const first = Math.min(load.deltasFrom, state.deltasFrom(load.stamp))
    if (state.hasWholeHistory && load.deltasFrom > 2) await believeDeltasFrom(database, name, load, 1, signal)
    else if (!load.unreadable && first < load.deltasFrom) await believeDeltasFrom(database, name, load, first, signal)
    if (state.hasWholeHistory && !signal.aborted) await retireLoad(database, name, load, signal)
  }
  const needy = states.filter((state) => state.needsLoad(settings.STATE_LOAD_OVER_BLOCKS))
  if (needy.length > 0 && rpc) {
    const { irreversible } = await rpc.pinned(getInfo, signal)
    await writeLocked(database, name, async (transaction, progress) => {
      const moved =
        progress.whitelist_version !== coverage.whitelist.version ||
        progress.snapshots.size !== coverage.progress.snapshots.size
      if (moved) throw new Outdated('the whitelist or the state has changed')
      for (const state of needy) {
        const { contract, table } = state.table
        const stamp = state.stampFor(irreversible.num)
        await beginLoad(transaction, name, {
          contract,
          table,
          selection: state.selection as ScopeSelection,
          stamp,
          deltasFrom: state.deltasFrom(stamp),
          done: false,
        })
        if (table !== UNLISTED_TABLES)
          log.info(`the stored blocks do not give the whole state of ${contract} ${table}, so it will be read over RPC`)
      }
    })
  }
  return new Set(states.filter((state) => !state.isWhole).map(({ table }) => table.contract))
}

/** Rows that were read on a branch that has since been dropped are read again. */
async function checkReads(chain: Chain, signal: AbortSignal): Promise<void> {
  const { database, name, log } = chain
  const reads = await listReads(database, name)
  if (reads.length === 0) return
  const check = await headChecker(chain, signal)
  const [setBack, final] = [new Set<string>(), [] as typeof reads]
  for (const read of reads) {
    if (setBack.has(read.loadId)) continue
    const verdicts = []
    for (const head of read.heads) verdicts.push(await check(head))
    if (read.forked || verdicts.includes('dropped')) {
      log.info('a fork may have changed rows that were read over RPC, so they are read again')
      await readAgain(database, name, read)
      setBack.add(read.loadId)
    } else if (verdicts.every((verdict) => verdict === 'final')) final.push(read)
  }
  // A fork may have been committed since the list was read.
  const forked = new Set((await listReads(database, name)).filter((read) => read.forked).map(({ id }) => id))
  await confirmReads(
    database,
    final.filter(({ id }) => !forked.has(id)),
  )
}
