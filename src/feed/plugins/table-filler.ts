import { messageOf } from '../../runtime/errors.js'
import { withAdvice } from '../../runtime/problems.js'
import { Refusal } from '../../runtime/refusal.js'
import { sleep } from '../../runtime/waiting.js'
import { publishAppTables } from '../../store/app/triggers.js'
import type { Session } from '../../store/database.js'
import { moveCursor, openConsumer } from '../../store/feed/consumers.js'
import { readCursor, writeCursor } from '../../store/feed/cursor.js'
import { listAdditions } from '../../store/plugins/additions.js'
import {
  type Build,
  enterBuild,
  lockBuilds,
  type PluginBuilds,
  promoteBuild,
  readBuilds,
  readEntries,
  updateBuild,
} from '../../store/plugins/builds.js'
import { equipTables, inspectTables } from '../../store/plugins/owned-tables.js'
import { inPluginTransaction, type PluginTransaction } from '../../store/plugins/plugin-transaction.js'
import { ShadowSchema } from '../../store/plugins/shadow-schema.js'
import { awaitOlderReaders, swapTables } from '../../store/plugins/swap.js'
import { CannotUndo, forgetFinal, logUnder, undoAbove } from '../../store/plugins/undo-log.js'
import { hasBlocks, readProgress } from '../../store/progress/progress.js'
import type { Entry } from '../../whitelist/manifest.js'
import type { Consumer, ConsumerContext, ConsumerEvent, JobWatch } from '../consumers/consumer.js'
import { type Batches, type Place, readAhead, type Surroundings } from './batches.js'
import { versionText } from './choose-build.js'
import type { Wanted } from './declarations.js'
import {
  firstStored,
  lacksActions,
  lacksBefore,
  type StoredHistory,
  unlisted,
  whitelistedAnew,
} from './stored-history.js'
import { wantedBlocks } from './wanted-blocks.js'

export interface Filling {
  context: ConsumerContext
  consumer: Consumer
  wanted: Wanted
  batches: Batches
  build: Build
  watch: JobWatch
  signal: AbortSignal
  /** Logs a line, unless this load of the plugin has logged it before. */
  sayOnce(level: 'info' | 'warn', line: string): void
}

const LOOK_FOR_BLOCKS_MS = 200
const LOG_EVERY_MS = 10_000
const HAVE_BLOCKS_STORED =
  'the tables stay as they are: have those blocks stored, or export a later fromBlock to make them without'

/** Fills the tables of one build from the feed. A rebuild ends with its swap. */
export class TableFiller implements Surroundings {
  private readonly place: Place
  private readonly chain: string
  private builds!: PluginBuilds
  private shadow: ShadowSchema | undefined
  private loggedAt = Date.now()

  constructor(private readonly filling: Filling) {
    this.place = { name: filling.build.consumer, serial: 0 }
    this.chain = filling.build.chain
  }

  async run(): Promise<void> {
    const { context, consumer, wanted, batches, build, watch, signal, sayOnce } = this.filling
    const { database, source } = context
    this.builds = await readBuilds(database, { chain: this.chain, name: consumer.name })
    if (build.consumer !== consumer.name) {
      this.shadow = new ShadowSchema(build, this.builds.live?.tables ?? [])
      sayOnce('info', `rebuilding its tables ${versionText(build)}; readers see the old ones until it has caught up`)
    } else watch.isHeldUp = false
    const stored = await this.inTransaction((transaction) => this.open(transaction))
    if (!this.shadow) await publishAppTables(database)
    while (!signal.aborted && !(await hasBlocks(database, this.chain))) await sleep(LOOK_FOR_BLOCKS_MS, signal)
    if (signal.aborted) return
    const after = await this.inTransaction((transaction) => this.begin(transaction, stored))
    let passed = readCursor(this.chain, after).num
    watch.startsAfter(passed)

    const request = { start: { after }, irreversibleOnly: false, content: wantedBlocks(this.chain, wanted) }
    try {
      for await (const { events, searched, isAtEnd, withoutActions } of readAhead(source, request, signal)) {
        await this.noteLacks(database, lacksActions(wanted, withoutActions))
        await this.noteWhitelist(database, await readEntries(database, this.chain), passed)
        await batches.commit(context, { watch, place: this.place, signal, surroundings: this }, events)
        passed = searched.num
        if (!this.shadow || signal.aborted) continue
        if (isAtEnd) return await this.swap()
        await this.logProgress(searched.num)
      }
    } catch (error) {
      if (error instanceof Refusal && error.code === 'history-incomplete')
        throw withAdvice(new Error(`its history is incomplete: ${error.message}`), HAVE_BLOCKS_STORED)
      if (!((error as Error).cause instanceof CannotUndo)) throw error
      context.log.warn(`${consumer.name}: ${messageOf(error)}; so its tables are made again`)
      await updateBuild(database, build, { is_spoilt: true })
    }
  }

  async transaction({ session }: PluginTransaction, take: Parameters<Surroundings['transaction']>[1]): Promise<void> {
    const { build } = this.filling
    const each = async (event: ConsumerEvent, call: () => Promise<void>): Promise<void> => {
      if (event.type === 'undo') {
        // What onUndo writes to the tables is undone with the rest, so that nothing is taken back twice.
        await logUnder(session, event.block_num + 1)
        await call()
        return undoAbove(session, build, event.block_num)
      }
      // Final blocks come first in a transaction, so the log never has to be turned off.
      if (event.content && event.block_num > event.irreversible_block_num) await logUnder(session, event.block_num)
      await call()
    }
    const work = async (): Promise<void> => {
      const last = await take(each)
      await forgetFinal(session, build, last.irreversible_block_num)
    }
    await enterBuild(session, build)
    await (this.shadow ? this.shadow.during(session, work) : work())
  }

  private inTransaction<Result>(work: (transaction: PluginTransaction) => Promise<Result>): Promise<Result> {
    return inPluginTransaction(this.filling.context.database, { signal: this.filling.signal }, work)
  }

  /** Runs the plugin's setup, and returns the cursor. */
  private async open({ session, db, expectUnharmed }: PluginTransaction): Promise<string | null> {
    const { consumer, build, watch } = this.filling
    await enterBuild(session, build)
    const stored = await openConsumer(db, { chain: this.chain, name: build.consumer })
    this.place.serial = Number(stored.events)
    let made: string[] = []
    const setup = async (): Promise<void> => {
      const before = await listAdditions(session, build.tables)
      await watch.calling('in its setup', async () => consumer.setup?.(db))
      await expectUnharmed()
      made = (await listAdditions(session, build.tables)).filter((label) => !before.includes(label))
    }
    const equip = async (): Promise<void> => {
      await expectKeyedTables(session, build.tables)
      await equipTables(session, build.tables)
    }
    await (this.shadow ? this.shadow.setUp(session, setup) : setup())
    await (this.shadow ? this.shadow.during(session, equip) : equip())
    if (made.length > 0)
      await updateBuild(session, build, { made_by_setup: [...new Set([...build.made_by_setup, ...made])] })
    return stored.cursor
  }

  /** Settles where the build starts, notes what it lacks, and returns the cursor. */
  private async begin({ session, db }: PluginTransaction, stored: string | null): Promise<string> {
    const { build } = this.filling
    const history = await this.readHistory(session)
    const first = build.first_block ?? this.firstBlock(history)
    const cursor = stored ?? writeCursor(this.chain, { num: first - 1, id: null })
    await enterBuild(session, build)
    if (!stored && !(await moveCursor(db, { chain: this.chain, name: build.consumer }, this.place.serial++, cursor)))
      throw new Error('its cursor has been moved from elsewhere')
    await this.noteLacks(session, [
      ...(build.first_block ? build.lacks : lacksBefore(history, first)),
      ...unlisted(history),
    ])
    if (!build.first_block) await updateBuild(session, build, { first_block: first })
    await this.noteWhitelist(session, history.entries, readCursor(this.chain, cursor).num)
    return cursor
  }

  /** What is whitelisted only now is stored for earlier blocks too, and the plugin does not go back for it. */
  private async noteWhitelist(session: Session, entries: Entry[], passed: number): Promise<void> {
    const { build, wanted } = this.filling
    const added = whitelistedAnew({ entries, wanted }, build.whitelisted)
    if (added.length === 0) return
    const late = added.filter(({ startBlock }) => Math.max(startBlock, build.first_block as number) <= passed)
    await this.noteLacks(
      session,
      late.map(({ contract }) => `more of ${contract} was whitelisted after it had passed those blocks`),
    )
    await updateBuild(session, build, { whitelisted: [...build.whitelisted, ...added.map(({ key }) => key)] })
  }

  /** They stay with the build, for `status` to show. */
  private async noteLacks(session: Session, lacks: string[]): Promise<void> {
    const { build, sayOnce } = this.filling
    const all = [...new Set([...build.lacks, ...lacks])]
    if (all.length > build.lacks.length) await updateBuild(session, build, { lacks: all })
    for (const lack of lacks) sayOnce('warn', `its history is incomplete: ${lack}`)
  }

  private async readHistory(session: Session): Promise<StoredHistory> {
    const [progress, entries] = [await readProgress(session, this.chain), await readEntries(session, this.chain)]
    return { progress, entries, wanted: this.filling.wanted }
  }

  /** Unasked, new tables never begin later than those that they replace. If those blocks are gone, the feed says so. */
  private firstBlock(history: StoredHistory): number {
    const { live, hasBegun } = this.builds
    const former = live ? live.first_block : hasBegun ? history.progress.floor : null
    return this.filling.build.from_block ?? Math.min(firstStored(history), former ?? Number.POSITIVE_INFINITY)
  }

  private async swap(): Promise<void> {
    const { context, consumer, build, watch, signal } = this.filling
    const { database, log } = context
    // The floor may have been lowered since it began.
    if (this.firstBlock(await this.readHistory(database)) < (build.first_block as number))
      return updateBuild(database, build, { is_spoilt: true })
    await awaitOlderReaders(database, signal)
    try {
      await this.inTransaction(async ({ session }) => {
        await lockBuilds(session)
        await enterBuild(session, build)
        await promoteBuild(session, build, consumer.name)
        await swapTables(session, build, this.builds.live)
      })
    } catch (cause) {
      watch.isHeldUp = true
      throw new Error(`its new tables cannot replace the old ones: ${messageOf(cause)}`, { cause })
    }
    log.info(`${consumer.name}: its tables are rebuilt ${versionText(build)}, and readers see them now`)
    await publishAppTables(database)
  }

  private async logProgress(block: number): Promise<void> {
    if (Date.now() - this.loggedAt < LOG_EVERY_MS) return
    this.loggedAt = Date.now()
    const { context, consumer } = this.filling
    const { tip } = await readProgress(context.database, this.chain)
    context.log.info(`${consumer.name}: its rebuild is at block ${block} of ${tip}`)
  }
}

async function expectKeyedTables(session: Session, names: string[]): Promise<void> {
  const found = await inspectTables(session, names)
  for (const name of names) {
    const table = found.find((one) => one.name === name)
    if (!table?.isTable) {
      throw withAdvice(
        new Error(`its tables name ${name}, and there is no table app.${name} after its setup`),
        'have its setup create that table in the schema app, or correct the name',
      )
    }
    if (!table.hasKey) {
      throw withAdvice(
        new Error(`its table app.${name} has no primary key`),
        'give the table a primary key, by which its rows are found again after a fork',
      )
    }
  }
}
