import type { GraphQLSchema } from 'graphql'
import type { Logger } from 'pino'
import { messageOf } from '../runtime/errors.js'
import type { Problems } from '../runtime/problems.js'
import { sleep, Wakeup } from '../runtime/waiting.js'
import { APP_SCHEMA } from '../store/app/triggers.js'
import { type Change, INDEX_BUILT } from '../store/changes/changes.js'
import type { Database } from '../store/database.js'
import { type Served, withApp } from './app/app-model.js'
import { AppSchema } from './app/app-schema.js'
import { type DocumentLimits, Documents } from './documents.js'
import type { DependencyIndex } from './live/dependency-index.js'
import type { Model, Relation } from './model/model.js'
import { BASE_MODEL, withoutAddresses } from './model/relations.js'
import { readTypedContracts, typedModel } from './model/typed-contracts.js'
import { buildSchema } from './schema/schema.js'
import type { ShownChains } from './shown-chains.js'

export interface SchemaSources {
  /** For the ABIs and the whitelist. */
  database: Database
  /** The server's own chain, whose ABIs give the typed fields. */
  chain: string
  /** Whether `chains.rpc_endpoint` is given as empty. */
  hidesAddresses?: boolean
  /** A change to the tables of the schema `app` is served within this time. */
  appWithinMs: number
  limits: DocumentLimits
  log: Logger
  problems: Problems
}

interface Options extends SchemaSources {
  chains: ShownChains
  dependencyIndex: DependencyIndex
  onAppChanged(): void
}

const TYPED_SOURCES = ['abis', 'whitelists', 'mappings', 'chains', INDEX_BUILT]
const UPDATING = 'updating the GraphQL schema'
const READING_APP = 'reading the tables of the schema app'
const RETRY_MS = 1000
/** Changes that come together are taken in one update. */
const GATHERING_MS = 20

/** The present GraphQL schema. It follows the ABIs and the tables of `app`, and each change replaces it whole. */
export class ServedSchema {
  model: Model
  schema: GraphQLSchema
  documents: Documents
  /** The tables of `app` that are in the model. */
  appTables: Served[]
  readonly app: AppSchema
  private typed = { model: BASE_MODEL, from: '[]' }
  private readonly abisChanged = new Wakeup()
  private readonly appChanged = new Wakeup()
  private updatingApp: Promise<unknown> = Promise.resolve()

  constructor(private readonly options: Options) {
    this.model = options.hidesAddresses ? withoutAddresses(BASE_MODEL) : BASE_MODEL
    this.schema = buildSchema(this.model)
    this.documents = new Documents(this.schema, options.limits)
    this.app = new AppSchema(options.database, options.dependencyIndex, options.log)
    this.appTables = this.app.served
  }

  get typedRelations(): Relation[] {
    return [...this.typed.model.values()].filter(({ only }) => only)
  }

  async update(): Promise<void> {
    await Promise.all([this.updateTyped(), this.updateApp()])
  }

  notify(change: Change | 'everything'): void {
    if (change === 'everything' || change.relations?.some((name) => TYPED_SOURCES.includes(name)))
      this.abisChanged.notify()
    if (change === 'everything' || change.relations?.includes(APP_SCHEMA)) this.appChanged.notify()
  }

  /** Updates it after each change that `notify` is told of, until the signal aborts. */
  async follow(signal: AbortSignal): Promise<void> {
    const repeat = async (changed: Wakeup, update: () => Promise<boolean>, pauseMs?: () => number): Promise<void> => {
      while (!signal.aborted) {
        await changed.wait((await update()) ? pauseMs?.() : RETRY_MS, signal)
        await sleep(GATHERING_MS, signal)
      }
    }
    const appPauseMs = (): number => this.app.pauseMs(this.options.appWithinMs)
    await Promise.all([
      repeat(this.abisChanged, () => this.updateTyped()),
      repeat(this.appChanged, () => this.updateApp(), appPauseMs),
    ])
  }

  private updateTyped(): Promise<boolean> {
    const { chains, database, chain } = this.options
    return this.attempt(UPDATING, async () => {
      await chains.update()
      const contracts = await readTypedContracts(database, chain)
      const from = JSON.stringify(contracts)
      if (from === this.typed.from) return
      const model = typedModel(contracts)
      this.rebuild(model)
      this.typed = { model, from }
    })
  }

  /** One at a time, so that an older read of the catalogue cannot replace a newer. */
  private updateApp(): Promise<boolean> {
    const update = async (): Promise<void> => {
      await this.app.update()
      if (this.appTables === this.app.served) return
      this.rebuild(this.typed.model)
      this.options.onAppChanged()
    }
    const updated = this.updatingApp.then(() => this.attempt(READING_APP, update))
    this.updatingApp = updated
    return updated
  }

  /** Returns whether it worked. */
  private async attempt(task: string, work: () => Promise<void>): Promise<boolean> {
    const { log, problems } = this.options
    try {
      await work()
      problems.succeeded(task)
      return true
    } catch (error) {
      log.debug(`${task}: ${messageOf(error)}`)
      problems.failed(task, error)
      return false
    }
  }

  private rebuild(typed: Model): void {
    const model = withApp(this.options.hidesAddresses ? withoutAddresses(typed) : typed, this.app.served)
    Object.assign(this, { model, schema: buildSchema(model), appTables: this.app.served })
    this.documents = new Documents(this.schema, this.options.limits)
  }
}
