// A plugin shares the process, and Node ends a process at an error that nothing catches. To go on after a plugin's
// error, but not after one of ours, the two must be told apart. So a plugin is loaded and called in an async context
// of its own, which its promises, timers and sockets inherit. Where the context is lost, as in a listener on
// somebody else's emitter, the stack may still show the plugin's file. An error with neither is ours.
import { AsyncLocalStorage } from 'node:async_hooks'
import { EventEmitter } from 'node:events'
import { type QueryExecutor, Transaction } from 'kysely'
import { placesIn } from './error-places.js'
import { LentTransaction, type Query } from './lent-transaction.js'

const current = new AsyncLocalStorage<{ scope: PluginScope; lent: LentTransaction | undefined }>()
/** The newest load of each entry in PLUGINS. */
const scopes = new Map<string, PluginScope>()
/** The ways to give up on the calls that are under way. */
const calls = new Set<(reason: Error) => void>()

/** Tells of each query that a plugin made too late, whether or not the plugin catches its failure. */
export const lateQueries = new EventEmitter<{ refused: [plugin: string, error: Error] }>()

/** The name of the plugin that an uncaught error comes from. It must be asked in the handler that got the error. */
export function pluginBehind(error: unknown): string | undefined {
  const files = placesIn(error).map(({ file }) => file)
  const byStack = () => [...scopes.values()].find((scope) => files.some((file) => scope.files.has(file)))
  return (current.getStore()?.scope ?? byStack())?.name
}

export const loadedPlugins = (): PluginScope[] => [...scopes.values()]

export const scopeOf = (specifier: string): PluginScope => scopes.get(specifier) as PluginScope

/** Fails every call to a plugin that has not returned, so that its transaction is rolled back. */
export function abandonCalls(): void {
  for (const giveUp of calls) giveUp(new Error('it did not return in time'))
}

/** One load of one plugin. */
export class PluginScope {
  name: string
  /** As the plugin spells them. */
  tables: string[] = []
  version: string | undefined
  /** Its entry, and the local files that it is known to import. */
  readonly files = new Set<string>()
  /** Its own connections, once it runs. */
  pool: QueryExecutor | undefined
  private lastLent: LentTransaction | undefined

  constructor(specifier: string) {
    this.name = specifier.replace(/^\.\//, '')
    scopes.set(specifier, this)
  }

  /** Takes note of what the plugin says of itself. */
  describe({ name, tables, version }: Record<string, unknown>): void {
    if (typeof name === 'string') this.name = name
    this.tables = [tables].flat().filter((table) => typeof table === 'string')
    this.version = version === undefined ? undefined : String(version)
  }

  /** Runs code of the plugin's, such as its top level. */
  async run<Result>(code: () => Result, lent?: LentTransaction): Promise<Awaited<Result>> {
    const { promise, giveUp } = abandonable(current.run({ scope: this, lent }, async () => code()))
    calls.add(giveUp)
    try {
      return await promise
    } finally {
      calls.delete(giveUp)
    }
  }

  /** Calls a hook. A transaction among its arguments is the plugin's only until the hook has returned. */
  async call(hook: (...input: unknown[]) => unknown, input: unknown[]): Promise<unknown> {
    const transaction = input.find((one) => one instanceof Transaction)
    if (!transaction) return this.run(() => hook(...input))
    const lent = new LentTransaction(transaction, (query) => this.runLate(query))
    this.lastLent = lent
    let outcome: 'returned' | 'failed' = 'failed'
    try {
      const result = await this.run(() => hook(...input.map((one) => (one === transaction ? lent.db : one))), lent)
      outcome = 'returned'
      return result
    } finally {
      await lent.takeBack(outcome)
    }
  }

  /**
   * A `db` that was kept stands, in a later hook, for that hook's transaction. Work outside the hooks belongs to no
   * block. So it is refused where a fork would have to undo it, and where it is the remains of a call that failed.
   */
  private runLate<Result>(query: Query<Result>): Promise<Result> {
    const context = current.getStore()
    const caller = context?.scope === this ? context.lent : undefined
    if (caller?.state === 'open') return caller.run(query)
    if (caller?.state === 'failed' || this.tables.length > 0 || !this.pool) return Promise.reject(this.refuseQuery())
    // A hook may be waiting for this query, which on another connection could wait for the hook's locks.
    return this.lastLent?.state === 'open' ? this.lastLent.run(query) : this.pool.provideConnection(query)
  }

  private refuseQuery(): Error {
    const error = new Error('a query was not run, since it came after the hook that began it had ended')
    Object.assign(error, { advice: 'make every query in a hook, and await it there' })
    lateQueries.emit('refused', this.name, error)
    return error
  }
}

function abandonable<Result>(work: Promise<Result>): { promise: Promise<Result>; giveUp(reason: Error): void } {
  let giveUp!: (reason: Error) => void
  const promise = new Promise<Result>((resolve, reject) => {
    giveUp = reject
    work.then(resolve, reject)
  })
  return { promise, giveUp }
}
