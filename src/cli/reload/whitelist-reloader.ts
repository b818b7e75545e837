import { UsageError } from '../../runtime/errors.js'
import { sleep } from '../../runtime/waiting.js'
import type { Settings } from '../../settings/settings.js'
import { applyWhitelist, appNamesOn } from '../../store/catalog/whitelist.js'
import type { MappingFiles } from '../../whitelist/load.js'
import type { Entry } from '../../whitelist/manifest.js'
import type { Mapping } from '../../whitelist/mapping.js'
import { covers } from '../../whitelist/selection.js'
import type { Context } from '../context.js'
import { hasNode } from '../simulated-chain.js'
import { loadWhitelistFiles, withSamples } from '../whitelist-files.js'
import { warnOfWhitelist } from '../whitelist-warnings.js'
import { FileWatch } from './file-watch.js'
import { Mistakes } from './mistakes.js'

/** A file that is half written or on its way to another name also seems to take something away. */
const LOSS_PATIENCE_MS = 1000
const RETRY_MS = 2000
const NO_MAPPING = { type: null, tables: [], actions: [], abi: null, abiOverrides: [] }

const entriesOf = ({ manifests }: MappingFiles): Entry[] => manifests.flatMap(({ entries }) => entries)
const samePlace = (a: Entry | Mapping, b: Entry | Mapping): boolean => a.chain === b.chain && a.contract === b.contract

/** Applies the files of MAPPINGS_DIR whenever one is saved. It never deletes stored data. */
export class WhitelistReloader {
  private readonly paths = new Set<string>()
  private readonly watch = new FileWatch(() => this.paths)
  /** The user's files, as they were last applied. */
  private own: MappingFiles

  /** Reads the files, and throws at a mistake. `settings` are the user's, without a simulated node. */
  constructor(
    private readonly context: Context,
    private readonly settings: Settings,
  ) {
    this.own = this.read()
  }

  /** The last good files, with the samples that the simulated chain needs. */
  get files(): MappingFiles {
    return this.complete(this.own)
  }

  /** The first files must have been applied. */
  async run(): Promise<void> {
    const { signal } = this.context
    const mistakes = new Mistakes(this.context, 'the manifests and mappings')
    for await (const _ of this.watch.saves(signal)) {
      do {
        try {
          if (await this.apply(this.read())) mistakes.mended()
          break
        } catch (error) {
          if (!signal.aborted) mistakes.found(error)
          // Anything else is the database's failure, which needs no save to pass.
          if (error instanceof UsageError) break
          await sleep(RETRY_MS, signal)
        }
      } while (!signal.aborted)
    }
  }

  private read(): MappingFiles {
    this.paths.clear()
    return loadWhitelistFiles(this.settings, (path) => this.paths.add(path))
  }

  private complete(own: MappingFiles): MappingFiles {
    return hasNode(this.settings) ? own : withSamples(own)
  }

  /** False if the files have changed again first. */
  private async apply(own: MappingFiles): Promise<boolean> {
    const { log, signal } = this.context
    const files = this.complete(own)
    const unmapped = this.own.mappings.filter((old) => !own.mappings.some((one) => samePlace(one, old)))
    const isKept = (old: Entry): boolean => entriesOf(own).some((one) => one.chain === old.chain && covers(one, old))
    if (unmapped.length > 0 || !entriesOf(this.own).every(isKept)) await sleep(LOSS_PATIENCE_MS, signal)
    if (this.watch.isStale || signal.aborted) return false

    // Only what had a file in this run is removed. Other apps may have theirs in another project.
    const database = await this.context.connect()
    const chains = entriesOf(this.own).map(({ chain }) => chain)
    const remove = (await appNamesOn(database, chains))
      .filter(({ appId }) => this.own.manifests.some((old) => old.appId === appId))
      .filter(({ appId, appName }) => !files.manifests.some((app) => app.appId === appId || app.appName === appName))
      .map(({ appId }) => appId)
    const emptied = unmapped
      .filter((old) => !files.mappings.some((one) => samePlace(one, old)))
      .map(({ chain, contract }) => ({ chain, contract, ...NO_MAPPING }))
    const lines = await applyWhitelist(database, { ...files, mappings: [...files.mappings, ...emptied], remove })
    this.own = own
    for (const line of lines) log.info(line)
    if (lines.length > 0) void warnOfWhitelist(this.context, files)
    return true
  }
}
