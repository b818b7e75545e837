import { inspect } from 'node:util'
import { withFallbackAdvice } from '../../runtime/advice.js'
import { messageOf } from '../../runtime/errors.js'
import type { Logger } from '../../runtime/log.js'
import type { Metrics } from '../../runtime/metrics.js'
import type { Problems } from '../../runtime/problems.js'
import { Repeats } from '../../runtime/repeats.js'
import { placeOf, placeText } from './error-places.js'
import { lateQueries, pluginBehind } from './plugin-scope.js'

/** Nothing tells that such an error has been mended, so it is a problem for this long after it last came. */
const SHOWN_MS = 60_000
const ADVICE = 'have the plugin await or catch all that it starts; whatever that work was to do has not been done'

/** For the rest of the process, an uncaught error of a plugin's is reported, and only one of ours ends it. */
export class StrayErrors {
  private readonly repeats = new Repeats()
  private readonly shown = new Map<string, NodeJS.Timeout>()

  constructor(private readonly context: { log: Logger; metrics: Metrics; problems: Problems }) {
    lateQueries.on('refused', (plugin, error) => this.report(plugin, error))
    process.on('unhandledRejection', (error) => this.caught(error, process.listenerCount('unhandledRejection')))
    process.on('uncaughtException', (error) => this.caught(error, process.listenerCount('uncaughtException')))
  }

  /** For when the plugins have been replaced. */
  clear(): void {
    for (const task of this.shown.keys()) this.hide(task)
    this.repeats.clear()
  }

  private caught(error: unknown, listeners: number): void {
    const plugin = pluginBehind(error)
    if (plugin !== undefined) {
      this.report(plugin, error)
      return
    }
    process.stderr.write(`${inspect(error)}\n`)
    // As Node would: it goes on only if somebody else has asked for such errors.
    if (listeners === 1) process.exit(1)
  }

  private report(plugin: string, error: unknown): void {
    const { log, metrics, problems } = this.context
    const task = `background work of plugin ${plugin}`
    const place = placeOf(error)
    // Anything can be thrown, also what cannot be made a string.
    const words = error instanceof Error || typeof error === 'string' ? messageOf(error) : inspect(error)
    const cause = `${words}${place ? ` (${placeText(place)})` : ''}`
    metrics.errors.inc({ source: 'consumer' })
    problems.happened(task, withFallbackAdvice(new Error(cause, { cause: error }), ADVICE))
    clearTimeout(this.shown.get(task))
    this.shown.set(task, setTimeout(() => this.hide(task), SHOWN_MS).unref())
    const message = `plugin ${plugin}: work that it did not await has failed: ${cause}`
    if (this.repeats.isNew(message)) log.error({ stack: error instanceof Error ? error.stack : undefined }, message)
  }

  private hide(task: string): void {
    clearTimeout(this.shown.get(task))
    this.shown.delete(task)
    this.context.problems.succeeded(task)
  }
}
