import {
  type DocumentNode,
  executeSync,
  type FieldNode,
  GraphQLError,
  type GraphQLSchema,
  getDirectiveValues,
  getOperationAST,
  Kind,
  type OperationDefinitionNode,
} from 'graphql'
import type { Logger } from 'pino'
import type { Query, ReadPool } from '../postgres/read-pool.js'
import { messageOf } from '../runtime/errors.js'
import type { Problems } from '../runtime/problems.js'
import { Refusal } from '../runtime/refusal.js'
import { sleep, Wakeup } from '../runtime/waiting.js'
import type { ChangeListener } from '../store/changes/change-listener.js'
import { INDEX_BUILT } from '../store/changes/changes.js'
import type { Database } from '../store/database.js'
import type { Arguments } from './arguments.js'
import { type DocumentLimits, Documents, fragmentsOf } from './documents.js'
import { dataJson } from './failures.js'
import { FairQueue } from './fair-queue.js'
import { DependencyIndex } from './live/dependency-index.js'
import { type Read, ResultCache } from './live/result-cache.js'
import { type Subscription, Subscriptions } from './live/subscriptions.js'
import type { Model } from './model/model.js'
import { BASE_MODEL } from './model/relations.js'
import { readTypedContracts, typedModel } from './model/typed-contracts.js'
import { QueryBudget } from './query-budget.js'
import { collectFields, type Scope, select } from './query-tree.js'
import { CACHED } from './schema/directives.js'
import { buildSchema, type Root } from './schema/schema.js'
import { ShownChains } from './shown-chains.js'
import { type AskedField, type QueryCounters, QueryTimer } from './slow/query-timer.js'
import { CLOCK } from './sql/dependencies.js'
import {
  type CompiledField,
  compileField,
  fingerprint,
  MOST_RESULT_BYTES,
  RESULT_TOO_LARGE,
  readField,
} from './sql/root-fields.js'
import { type HistorySize, Statement } from './sql/statement.js'
import { readVariables } from './variables.js'

export interface EngineOptions {
  pool: ReadPool
  /** For the ABIs and the whitelist. */
  database: Database
  changes: ChangeListener
  /** The server's own chain, whose ABIs give the typed fields. */
  chain: string
  /** Whether the server's settings name a node. */
  hasNode: boolean
  limits: DocumentLimits & {
    rows: number
    cacheBytes: number
    connections: number
    statementMs: number
    slowMs: number
  }
  counters: QueryCounters
  log: Logger
  problems: Problems
}

export interface GraphqlRequest {
  query: DocumentNode | string
  variables?: Arguments | null
  operationName?: string | null
}

/** A request that is ready to run. Results are JSON text, and are never parsed. */
export type Operation = { kind: 'query'; run(signal: AbortSignal): Promise<string> } | Subscription

type Fields = [alias: string, nodes: FieldNode[]][]

const isIntrospection = ([node]: FieldNode[]): boolean => node?.name.value.startsWith('__') ?? false

const SCHEMA_SOURCES = ['abis', 'whitelists', 'mappings', 'chains', INDEX_BUILT]
const UPDATING = 'updating the GraphQL schema'
const CLOCK_TICK_MS = 1000

/**
 * Turns GraphQL requests into SQL and runs them. Its schema follows the ABIs; what is running keeps the one that it
 * began with.
 */
export class Engine {
  schema: GraphQLSchema = buildSchema(BASE_MODEL)
  documents: Documents
  private model: Model = BASE_MODEL
  private typedFrom = '[]'
  private readonly dependencyIndex = new DependencyIndex()
  private readonly queue: FairQueue
  private readonly timer: QueryTimer
  private readonly chains: ShownChains
  private readonly subscriptions: Subscriptions
  private readonly cache: ResultCache
  private readonly historySize: HistorySize = { smallUntil: 0 }
  private readonly abisChanged = new Wakeup()

  constructor(private readonly options: EngineOptions) {
    const { pool, changes, chain, hasNode, log } = options
    const { connections, statementMs, cacheBytes } = options.limits
    this.documents = new Documents(this.schema, options.limits)
    this.timer = new QueryTimer(options.limits, options.counters, log)
    this.chains = new ShownChains(pool, { chain, hasNode }, log)
    // Live queries may take half of the connections, and always find a fifth of them free of other work.
    this.queue = new FairQueue(connections - Math.ceil(connections / 5), statementMs)
    this.subscriptions = new Subscriptions({
      feed: { pool, changes, chain },
      chains: this.chains,
      dependencyIndex: this.dependencyIndex,
      queue: this.queue,
      timer: this.timer,
      liveStatements: Math.ceil(connections / 2),
      log,
    })
    this.cache = new ResultCache(this.dependencyIndex, cacheBytes)
  }

  /** Follows commits until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    const unsubscribe = this.options.changes.subscribe((change) => {
      this.dependencyIndex.notify(change)
      if (change === 'everything' || change.relations?.some((name) => SCHEMA_SOURCES.includes(name)))
        this.abisChanged.notify()
    })
    const ticking = setInterval(() => this.dependencyIndex.notify({ relations: [CLOCK] }), CLOCK_TICK_MS)
    while (!signal.aborted) {
      await this.abisChanged.wait((await this.updateSchema()) ? undefined : 1000, signal)
      await sleep(20, signal)
    }
    clearInterval(ticking)
    unsubscribe()
  }

  /** Returns whether the database could be read. */
  async updateSchema(): Promise<boolean> {
    const { database, chain, log, problems } = this.options
    try {
      await this.chains.update()
      const contracts = await readTypedContracts(database, chain)
      if (JSON.stringify(contracts) !== this.typedFrom) {
        const model = typedModel(contracts)
        Object.assign(this, { model, schema: buildSchema(model), typedFrom: JSON.stringify(contracts) })
        this.documents = new Documents(this.schema, this.options.limits)
      }
      problems.succeeded(UPDATING)
      return true
    } catch (error) {
      log.debug(`the typed fields were not updated: ${messageOf(error)}`)
      problems.failed(UPDATING, error)
      return false
    }
  }

  /** The query or subscription that a request chooses. Throws a Refusal if there is none. */
  operationOf(document: DocumentNode, name?: string | null): OperationDefinitionNode {
    const operation = getOperationAST(document, name || undefined)
    if (operation && operation.operation !== 'mutation') return operation
    // A fault in the document itself says more.
    this.documents.validate(document)
    if (operation) throw new Refusal('validation-failed', 'no mutations exist: this API only reads')
    throw new Refusal(
      'validation-failed',
      name ? `there is no operation called ${name}` : 'give operationName, to choose one operation',
    )
  }

  /** Throws a Refusal if the request is not valid. `client` names those who share a place in the queue. */
  prepare({ query, variables, operationName }: GraphqlRequest, client: string): Operation {
    const document = typeof query === 'string' ? this.documents.parse(query) : query
    // The schema may have changed since the document was validated, or a plugin may have replaced the document.
    this.documents.validate(document)
    const operation = this.operationOf(document, operationName)
    try {
      const scope = {
        fragments: fragmentsOf(document),
        variables: readVariables(this.schema, operation, variables ?? {}, this.options.limits),
        budget: new QueryBudget(),
      }
      const fields = [...collectFields([operation.selectionSet], scope)]
      return operation.operation === 'query'
        ? this.query(fields, operation, scope, client)
        : this.subscription(fields, scope, client)
    } catch (error) {
      throw error instanceof GraphQLError ? new Refusal('validation-failed', error.message) : error
    }
  }

  private query(fields: Fields, operation: OperationDefinitionNode, scope: Scope, client: string): Operation {
    const { pool, changes } = this.options
    const known = new Map<string, string>()
    const roots = fields.flatMap(([alias, nodes]) => {
      if (isIntrospection(nodes)) {
        known.set(alias, this.introspect(alias, nodes, operation, scope))
        return []
      }
      return this.root('query', alias, nodes, scope)
    })
    const answer = (found: Map<string, string>): string =>
      dataJson(fields.map(([alias]) => [alias, known.get(alias) ?? found.get(alias) ?? 'null']))
    if (roots.length === 0) return { kind: 'query', run: async () => answer(known) }
    const newStatement = this.statements()
    const current = this.chains.compiled((shown) =>
      roots.map(({ root, field }) => {
        const { kind, relation } = root as Root & { kind: 'list' }
        return compileField(newStatement(), kind, relation, field, shown)
      }),
    )
    const asked = roots.map(
      ({ root, field }): AskedField => ({ kind: 'query', relation: (root as Root & { kind: 'list' }).relation, field }),
    )
    const refreshes = getDirectiveValues(CACHED, operation, scope.variables)?.refresh === true
    const run = async (signal: AbortSignal): Promise<string> => {
      await this.chains.known(signal)
      const compiled = current()
      const shape = compiled.map(({ expression }) => expression).join()
      const read: Read = (signal) =>
        this.queue.take(client, shape, signal, () =>
          pool.read(async (query) => answer(await this.readFields(query, compiled, asked)), signal),
        )
      const dependencies = compiled.flatMap((field) => field.dependencies)
      if (!changes.hears || dependencies.some(({ table }) => table === CLOCK)) return (await read(signal)).result
      const key = [fingerprint(compiled), ...fields.map(([alias]) => alias), ...known.values()].join()
      if (refreshes) this.cache.forget(key)
      return this.cache.get(key, dependencies, read, signal)
    }
    return { kind: 'query', run }
  }

  /** The JSON of each field, by its alias. Many fields together get no more time and room than one. */
  private async readFields(
    snapshot: Query,
    fields: CompiledField[],
    asked: AskedField[],
  ): Promise<Map<string, string>> {
    const found = new Map<string, string>()
    const query = this.timer.limited(snapshot)
    let size = 0
    for (const [index, field] of fields.entries()) {
      const json = await this.timer.watch(asked[index] as AskedField, () => readField(query, field))
      size += json.length
      if (size > MOST_RESULT_BYTES) throw new Refusal('size-limit-exceeded', RESULT_TOO_LARGE)
      found.set(field.alias, json)
    }
    return found
  }

  private subscription([only, ...others]: Fields, scope: Scope, client: string): Operation {
    if (!only || others.length > 0 || isIntrospection(only[1]))
      throw new Refusal('validation-failed', 'a subscription must select one field, and not one of introspection')
    const { root, field } = this.root('subscription', ...only, scope)
    return this.subscriptions.compile(this.statements(), root, field, client)
  }

  private root(of: 'query' | 'subscription', alias: string, nodes: FieldNode[], scope: Scope) {
    const type = of === 'query' ? this.schema.getQueryType() : this.schema.getSubscriptionType()
    if (!type) throw new TypeError(`the schema has no ${of} type`)
    const field = select(type, alias, nodes, scope)
    return { field, root: type.getFields()[field.name]?.extensions as Root }
  }

  /** Makes statements for the present model, also once that has been replaced. */
  private statements(): () => Statement {
    const { model, options } = this
    return () => new Statement(model, options.limits.rows, this.historySize)
  }

  private introspect(
    alias: string,
    selections: FieldNode[],
    operation: OperationDefinitionNode,
    { fragments, variables }: Scope,
  ): string {
    const definitions = [
      { ...operation, selectionSet: { ...operation.selectionSet, selections } },
      ...fragments.values(),
    ]
    const { data } = executeSync({
      schema: this.schema,
      document: { kind: Kind.DOCUMENT, definitions },
      variableValues: variables,
    })
    return JSON.stringify(data?.[alias] ?? null)
  }
}
