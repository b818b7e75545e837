// A plugin shares the process, and Node ends a process at an error that nothing catches. To go on after a plugin's
// error, but not after one of ours, the two must be told apart. So a plugin is loaded and called in an async context
// of its own, which its promises, timers and sockets inherit. Where the context is lost, as in a listener on
// somebody else's emitter, the stack may still show the plugin's file. An error with neither is ours.
import { AsyncLocalStorage } from 'node:async_hooks'
import { EventEmitter } from 'node:events'
import { Transaction } from 'kysely'
import { placesIn } from './error-places.js'
import { LentTransaction } from './lent-transaction.js'

const current = new AsyncLocalStorage<PluginScope>()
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
  return (current.getStore() ?? byStack())?.name
}

export const loadedPlugins = (): PluginScope[] => [...scopes.values()]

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
  async run<Result>(code: () => Result): Promise<Awaited<Result>> {
    const { promise, giveUp } = abandonable(current.run(this, async () => code()))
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
    const lent = transaction && new LentTransaction(transaction, () => this.refuseQuery())
    try {
      return await this.run(() => hook(...input.map((one) => (lent && one === transaction ? lent.db : one))))
    } finally {
      await lent?.takeBack()
    }
  }

  private refuseQuery(): Error {
    const error = new Error('a query was not run, since it came after the call that was given this `db` had returned')
    Object.assign(error, { advice: 'await every query, and do not keep `db` for later' })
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
