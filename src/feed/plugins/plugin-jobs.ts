import type { Database } from '../../store/database.js'
import { type ConsumerId, inConsumerTransaction, openConsumer } from '../../store/feed/consumers.js'
import { readCursor } from '../../store/feed/cursor.js'
import { findRival, putAppFirst, readBuilds, readEntries, timeAgo } from '../../store/plugins/builds.js'
import { inspectTables, isAnyOnPath } from '../../store/plugins/owned-tables.js'
import { inPluginTransaction, tentatively } from '../../store/plugins/plugin-transaction.js'
import type { Consumer, ConsumerContext, ConsumerJob, JobWatch } from '../consumers/consumer.js'
import { Batches, readAhead } from './batches.js'
import { chooseBuild } from './choose-build.js'
import { type Declarations, NOT_ITS_TABLES, type Wanted } from './declarations.js'
import { unlisted } from './stored-history.js'
import { TableFiller } from './table-filler.js'
import { wantedBlocks } from './wanted-blocks.js'

/** Decides how a plugin is to run: as any consumer, in batches of what it wants, or to fill its tables. */
export class PluginJobs {
  private readonly madeAt = performance.now()
  private readonly batches: Batches
  private readonly wanted: Wanted
  private readonly said = new Set<string>()
  /** `madeAt` by the database's clock. */
  private loadedAt: Date | undefined
  private isOwner = false
  private hasTriedSetup = false

  constructor(
    private readonly consumer: Consumer,
    private readonly declared: Declarations,
    private readonly hasOnUndo: boolean,
  ) {
    this.batches = new Batches(consumer)
    this.wanted = declared.wants ?? { actions: [['*', '*']], table_deltas: consumer.ignoresDeltas ? [] : [['*', '*']] }
  }

  async next(context: ConsumerContext, watch: JobWatch, signal: AbortSignal): Promise<ConsumerJob | undefined> {
    const { consumer, declared, wanted, batches } = this
    const { database, source } = context
    const id = { chain: source.chain, name: consumer.name }
    const sayOnce = (level: 'info' | 'warn', line: string): void => {
      if (!this.said.has(line)) context.log[level](`${consumer.name}: ${line}`)
      this.said.add(line)
    }
    this.loadedAt ??= await timeAgo(database, performance.now() - this.madeAt)
    this.isOwner ||= await this.ownsTables(database, id, watch, signal)
    const plugin = { ...declared, id, loadedAt: this.loadedAt, tables: this.isOwner ? declared.tables : [] }
    for (const line of [...declared.ignored, ...(this.isOwner ? [] : [NOT_ITS_TABLES])]) sayOnce('warn', line)
    const { live, next } = await readBuilds(database, id)
    const build =
      (live || next || plugin.tables.length > 0) &&
      (await inPluginTransaction(database, { signal }, ({ session }) => chooseBuild(session, plugin)))
    if (build) {
      const filling = { context, consumer, wanted, batches, build, watch, sayOnce }
      return { task: build.consumer, run: (signal) => new TableFiller({ ...filling, signal }).run() }
    }
    if (!declared.wants) return undefined
    for (const lack of unlisted({ wanted, entries: await readEntries(database, id.chain) }))
      sayOnce('warn', `its history is incomplete: ${lack}`)
    return { task: id.name, run: (signal) => this.takeWanted(context, id, watch, signal) }
  }

  /**
   * A plugin that was written before `tables` meant anything may export that name for reasons of its own. It is known
   * by this: none of those tables is in `app`, also after a trial of its setup.
   */
  private async ownsTables(database: Database, id: ConsumerId, watch: JobWatch, signal: AbortSignal): Promise<boolean> {
    const { tables, namesApp, isSure, version } = this.declared
    if (tables.length === 0 || namesApp) return true
    const { live, next, hasBegun } = await readBuilds(database, id)
    if (live || next || (isSure && !hasBegun)) return true
    if ((await inspectTables(database, tables)).length > 0)
      return isSure || !this.hasOnUndo || !(await findRival(database, id, tables))
    if (this.hasTriedSetup) return false
    // Where a plain name has meant a table of another schema so far, it must go on to.
    const looksReleased = this.hasOnUndo && !isSure && !/^\d+$/.test(version ?? '')
    const hasTablesElsewhere = looksReleased || (hasBegun && (await isAnyOnPath(database, tables)))
    const makesThem = await inPluginTransaction(database, { signal }, ({ session, db }) =>
      tentatively(session, async () => {
        if (!hasTablesElsewhere) await putAppFirst(session)
        await watch.calling('in its setup', async () => this.consumer.setup?.(db))
        return (await inspectTables(session, tables)).length > 0
      }),
    )
    this.hasTriedSetup = true
    return makesThem
  }

  private async takeWanted(
    context: ConsumerContext,
    id: ConsumerId,
    watch: JobWatch,
    signal: AbortSignal,
  ): Promise<void> {
    const { cursor, events } = await inConsumerTransaction(context.database, async (transaction) => {
      const row = await openConsumer(transaction, id)
      await watch.calling('in its setup', async () => this.consumer.setup?.(transaction))
      return row
    })
    watch.startsAfter(cursor ? readCursor(id.chain, cursor).num : undefined)
    const place = { name: id.name, serial: Number(events) }
    const start = cursor ? { after: cursor } : 'floor'
    const content = wantedBlocks(id.chain, this.wanted)
    for await (const step of readAhead(context.source, { start, irreversibleOnly: false, content }, signal))
      await this.batches.commit(context, { watch, place, signal }, step.events)
  }
}
