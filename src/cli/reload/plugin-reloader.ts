import { relative } from 'node:path'
import type { Consumer } from '../../feed/consumers/consumer.js'
import { loadConsumers } from '../../feed/consumers/consumers.js'
import { forgetPlugins, pluginFiles, trackPluginFiles } from '../../feed/consumers/plugin-modules.js'
import { abandonCalls, loadedPlugins, type PluginScope } from '../../feed/modules/plugin-scope.js'
import { sleep } from '../../runtime/waiting.js'
import type { Context } from '../context.js'
import { FileWatch } from './file-watch.js'
import { Mistakes } from './mistakes.js'

const LOAD_PATIENCE_MS = 30_000
const STOP_PATIENCE_MS = 1000

export type RunConsumers = (consumers: Consumer[], signal: AbortSignal) => Promise<void>

/** Replaces the plugins whenever one of their files is saved. It must be made before they are first loaded. */
export class PluginReloader {
  private readonly watch = new FileWatch(pluginFiles)
  private readonly mistakes: Mistakes
  private running: PluginScope[] = []

  constructor(private readonly context: Context) {
    this.mistakes = new Mistakes(context, 'the plugins')
    trackPluginFiles()
  }

  /** All are loaded again together, since they may share a file, and one filters for the next. */
  async run(first: Consumer[], runConsumers: RunConsumers): Promise<void> {
    const { signal, problems } = this.context
    const saves = this.watch.saves(signal)
    for (let consumers: Consumer[] | undefined = first; consumers; ) {
      this.running = loadedPlugins()
      const replaced = new AbortController()
      const running = runConsumers(consumers, replaced.signal)
      const replacing = this.nextGood(saves)
      const next = await Promise.race([replacing, running.then(() => replacing)])
      replaced.abort()
      // One that hangs would keep its transaction open, and with it the lock on its cursor.
      await Promise.race([running, sleep(STOP_PATIENCE_MS)])
      abandonCalls()
      await running
      for (const { name } of consumers) problems.succeeded(name)
      consumers = next
    }
  }

  /** Undefined once the process stops. */
  private async nextGood(saves: AsyncGenerator<string[]>): Promise<Consumer[] | undefined> {
    const saved = new Set<string>()
    for (let save = await saves.next(); !save.done; save = await saves.next()) {
      for (const file of save.value) saved.add(file)
      try {
        const consumers = await this.load()
        this.mistakes.mended()
        this.announce([...saved])
        return consumers
      } catch (error) {
        // A file that is being written again may have been read in part.
        if (!this.watch.isStale && !this.context.signal.aborted) this.mistakes.found(error)
      }
    }
    return undefined
  }

  private async load(): Promise<Consumer[]> {
    const { settings, signal } = this.context
    const loaded = new AbortController()
    const stop = (): void => loaded.abort()
    signal.addEventListener('abort', stop)
    forgetPlugins()
    const tooLong = sleep(LOAD_PATIENCE_MS, loaded.signal).then(() => {
      throw new Error(`a plugin has not loaded in ${LOAD_PATIENCE_MS / 1000} s: its top level awaits something`)
    })
    try {
      return await Promise.race([loadConsumers(settings), tooLong])
    } finally {
      signal.removeEventListener('abort', stop)
      stop()
    }
  }

  private announce(saved: string[]): void {
    const { log } = this.context
    const plugins = loadedPlugins()
    log.info(`reloaded the plugins, after a change of ${saved.map((file) => relative('', file)).join(', ')}`)
    const changed = plugins.filter(({ files }) => saved.some((file) => files.has(file)))
    for (const { name, tables, version } of changed.length > 0 ? changed : plugins) {
      const isSame = (old: PluginScope): boolean =>
        old.name === name && old.version === version && old.tables.join() === tables.join()
      if (tables.length === 0 || !this.running.some(isSame)) continue
      log.info(
        `plugin ${name} has the same version, so its new code gets no block that it has taken before: ` +
          `to rebuild its tables from history, ${version === undefined ? 'export a' : 'change its'} \`version\``,
      )
    }
  }
}
