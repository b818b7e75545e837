// Follows the Postgres schema `app`: which relations are in it, and when their rows change.
//
// The problem: only a superuser can have Postgres tell of a CREATE or an ALTER, and not every change of rows can fire
// a trigger (store/app/sources.ts).
//
// The idea: the catalogue is read again and again. A result depends only on the names of the relations that it reads.
// This class turns the announcements of their sources into changes under those names, and the clock's ticks too where
// a relation is polled. So a trigger that comes or goes needs nothing of the subscriptions that are open.
//
// What must stay true: nothing that is polled is cached, and whatever differs in the catalogue counts as changed.
import type { Logger } from 'pino'
import { printable } from '../../runtime/redact.js'
import { type AppTable, readAppTables } from '../../store/app/catalog.js'
import type { Database } from '../../store/database.js'
import type { DependencyIndex } from '../live/dependency-index.js'
import { CLOCK } from '../sql/dependencies.js'
import { appRelations, canBeServed, type Served } from './app-model.js'

/** A table that is dropped, or loses its trigger, can be answered from the cache until the next read. */
const OFTEN_MS = 1000
/** A large catalogue is read less often, so that it takes no more than this share of the time. */
const MOST_BUSY = 0.02

export class AppSchema {
  /** It is replaced only when the GraphQL schema or its SQL must be. */
  served: Served[] = []
  private tables: AppTable[] = []
  private polled = new Set<string>()
  private removers: (() => void)[] = []
  private readMs = 0

  constructor(
    private readonly database: Database,
    private readonly dependencyIndex: DependencyIndex,
    private readonly log: Logger,
  ) {}

  /** The time until the next update, if a change must be seen within `withinMs`. */
  pauseMs(withinMs: number): number {
    const wished = this.tables.length > 0 ? Math.max(OFTEN_MS, this.readMs / MOST_BUSY) : withinMs
    return Math.min(wished, withinMs / 2)
  }

  isPolled(relation: string): boolean {
    return this.polled.has(relation)
  }

  async update(): Promise<void> {
    const began = performance.now()
    const tables = await readAppTables(this.database)
    this.readMs = performance.now() - began
    if (JSON.stringify(tables) === JSON.stringify(this.tables)) return
    const before = new Map(this.tables.map((table) => [table.name, table]))
    const served = appRelations(tables)
    if (shapeOf(tables) !== shapeOf(this.tables)) this.served = served
    this.tables = tables
    this.follow(served)
    this.report(served, before)
    const changed = served.filter(({ table }) => JSON.stringify(table) !== JSON.stringify(before.get(table.name)))
    this.dependencyIndex.notify({ relations: changed.map(({ relation }) => relation.table) })
  }

  private follow(served: Served[]): void {
    for (const remove of this.removers) remove()
    this.polled = new Set(served.filter(({ table }) => table.sources.isPolled).map(({ relation }) => relation.table))
    this.removers = served.map(({ table: { sources }, relation }) =>
      this.dependencyIndex.add(
        [...sources.announced, ...(sources.isPolled ? [CLOCK] : [])].map((table) => ({ table, pinned: {} })),
        () => this.dependencyIndex.notify({ relations: [relation.table] }),
      ),
    )
  }

  private report(served: Served[], before: Map<string, AppTable>): void {
    const wasServed = ({ name }: AppTable): boolean | undefined => {
      const old = before.get(name)
      return old && canBeServed(old)
    }
    const added = served.filter(({ table }) => !wasServed(table)).map(({ relation }) => relation.name)
    if (added.length > 0) this.log.info(`GraphQL serves, from the schema app: ${added.join(', ')}`)
    for (const table of this.tables.filter((table) => !canBeServed(table) && wasServed(table) !== false)) {
      const reason = table.isReadable ? 'it has no columns' : "this server's role may not use app, or read it"
      this.log.warn(`GraphQL leaves out app.${printable(table.name)}: ${reason}`)
    }
  }
}

/** All that the relations are made from. */
const shapeOf = (tables: AppTable[]): string =>
  JSON.stringify(tables.map((table) => ({ ...table, sources: [table.sources.announced, table.sources.tables] })))
