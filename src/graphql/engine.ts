import {
  type DocumentNode,
  executeSync,
  type FieldNode,
  GraphQLError,
  getDirectiveValues,
  getOperationAST,
  Kind,
  type OperationDefinitionNode,
} from 'graphql'
import type { FeedContent } from '../feed/feed.js'
import type { Query, ReadPool } from '../postgres/read-pool.js'
import { Refusal } from '../runtime/refusal.js'
import type { ChangeListener } from '../store/changes/change-listener.js'
import { takesNumbersAsStrings } from './app/numbers.js'
import type { Arguments } from './arguments.js'
import { type DocumentLimits, fragmentsOf } from './documents.js'
import { dataJson } from './failures.js'
import { FairQueue } from './fair-queue.js'
import { DependencyIndex } from './live/dependency-index.js'
import { timedContent } from './live/events.js'
import { type Read, ResultCache } from './live/result-cache.js'
import { type Subscribed, type Subscription, Subscriptions } from './live/subscriptions.js'
import { QueryBudget } from './query-budget.js'
import { collectFields, type Scope, select } from './query-tree.js'
import { CACHED } from './schema/directives.js'
import type { Root } from './schema/schema.js'
import { type SchemaSources, ServedSchema } from './served-schema.js'
import { ShownChains } from './shown-chains.js'
import { type AskedField, type QueryCounters, QueryTimer } from './slow/query-timer.js'
import { readingApp } from './sql/app-tables.js'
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

export interface EngineOptions extends SchemaSources {
  pool: ReadPool
  changes: ChangeListener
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

const CLOCK_TICK_MS = 1000

/**
 * Turns GraphQL requests into SQL and runs them. What is running keeps the schema that it began with, except for
 * subscriptions to the tables of `app`.
 */
export class Engine {
  readonly served: ServedSchema
  private readonly dependencyIndex = new DependencyIndex()
  private readonly queue: FairQueue
  private readonly timer: QueryTimer
  private readonly chains: ShownChains
  private readonly subscriptions: Subscriptions
  private readonly cache: ResultCache
  private readonly historySize: HistorySize = { smallUntil: 0 }

  constructor(private readonly options: EngineOptions) {
    const { pool, changes, chain, hasNode, log } = options
    const { connections, statementMs, cacheBytes } = options.limits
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
    this.served = new ServedSchema({
      ...options,
      chains: this.chains,
      dependencyIndex: this.dependencyIndex,
      onAppChanged: () => this.subscriptions.recompile(),
    })
    this.cache = new ResultCache(this.dependencyIndex, cacheBytes)
  }

  /** Follows commits until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    const unsubscribe = this.options.changes.subscribe((change) => {
      this.dependencyIndex.notify(change)
      this.served.notify(change)
    })
    const ticking = setInterval(() => this.dependencyIndex.notify({ relations: [CLOCK] }), CLOCK_TICK_MS)
    await this.served.follow(signal)
    clearInterval(ticking)
    unsubscribe()
  }

  /** The query or subscription that a request chooses. Throws a Refusal if there is none. */
  operationOf(document: DocumentNode, name?: string | null): OperationDefinitionNode {
    const operation = getOperationAST(document, name || undefined)
    if (operation && operation.operation !== 'mutation') return operation
    // A fault in the document itself says more.
    this.served.documents.validate(document)
    if (operation) throw new Refusal('validation-failed', 'no mutations exist: this API only reads')
    throw new Refusal(
      'validation-failed',
      name ? `there is no operation called ${name}` : 'give operationName, to choose one operation',
    )
  }

  /** Throws a Refusal if the request is not valid. `client` names those who share a place in the queue. */
  prepare(request: GraphqlRequest, client: string): Operation {
    const document = typeof request.query === 'string' ? this.served.documents.parse(request.query) : request.query
    return this.read(document, request, (fields, operation, scope) =>
      operation.operation === 'query'
        ? this.query(fields, operation, scope, client)
        : this.subscription(this.subscribed(fields, scope), document, request, client),
    )
  }

  /** For one who reads the feed itself: how an `events` subscription finds blocks, and reads its lists as JSON. */
  feedContent(query: string, variables: Arguments): FeedContent<string[]> {
    return this.read(this.served.documents.parse(query), { query, variables }, (fields, _, scope) => {
      const { newStatement, field } = this.subscribed(fields, scope)
      return timedContent(newStatement, field, this.options.chain, this.timer)
    })
  }

  /** Reads a current snapshot for a replay of the feed. It waits in the queue, as one of the client's queries would. */
  replayFor(client: string): ReadPool['readCurrent'] {
    return (work, signal = new AbortController().signal) =>
      this.queue.take(client, 'replay', signal, () => this.options.pool.readCurrent(work, signal))
  }

  /** Checks a request against the present schema, and gives its root fields to `use`. */
  private read<Result>(
    document: DocumentNode,
    { variables, operationName }: GraphqlRequest,
    use: (fields: Fields, operation: OperationDefinitionNode, scope: Scope) => Result,
  ): Result {
    // The schema may have changed since the document was validated, or a plugin may have replaced the document.
    this.served.documents.validate(document)
    const operation = this.operationOf(document, operationName)
    try {
      const takesNumbers = takesNumbersAsStrings(document)
      const scope = {
        fragments: fragmentsOf(document),
        variables: readVariables(this.served.schema, operation, variables ?? {}, this.options.limits, takesNumbers),
        budget: new QueryBudget(),
      }
      return use([...collectFields([operation.selectionSet], scope)], operation, scope)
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
      const isPolled = dependencies.some(({ table }) => table === CLOCK || this.served.app.isPolled(table))
      if (!changes.hears || isPolled) return (await read(signal)).result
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
    const dependencies = fields.flatMap((field) => field.dependencies)
    const query = readingApp(this.timer.limited(snapshot), dependencies)
    let size = 0
    for (const [index, field] of fields.entries()) {
      const json = await this.timer.watch(asked[index] as AskedField, () => readField(query, field))
      size += json.length
      if (size > MOST_RESULT_BYTES) throw new Refusal('size-limit-exceeded', RESULT_TOO_LARGE)
      found.set(field.alias, json)
    }
    return found
  }

  private subscribed([only, ...others]: Fields, scope: Scope): Subscribed {
    if (!only || others.length > 0 || isIntrospection(only[1]))
      throw new Refusal('validation-failed', 'a subscription must select one field, and not one of introspection')
    return { ...this.root('subscription', ...only, scope), newStatement: this.statements() }
  }

  private subscription(first: Subscribed, document: DocumentNode, request: GraphqlRequest, client: string): Operation {
    if (first.root.kind === 'events' || !first.root.relation.app) return this.subscriptions.compile(() => first, client)
    let last = { tables: this.served.appTables, subscribed: first }
    return this.subscriptions.compile(() => {
      const tables = this.served.appTables
      if (last.tables !== tables)
        last = {
          tables,
          subscribed: this.read(document, request, (fields, _, scope) => this.subscribed(fields, scope)),
        }
      return last.subscribed
    }, client)
  }

  private root(of: 'query' | 'subscription', alias: string, nodes: FieldNode[], scope: Scope) {
    const type = of === 'query' ? this.served.schema.getQueryType() : this.served.schema.getSubscriptionType()
    if (!type) throw new TypeError(`the schema has no ${of} type`)
    const field = select(type, alias, nodes, scope)
    return { field, root: type.getFields()[field.name]?.extensions as Root }
  }

  /** Makes statements for the present model, also once that has been replaced. */
  private statements(): () => Statement {
    const { model } = this.served
    return () => new Statement(model, this.options.limits.rows, this.historySize)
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
      schema: this.served.schema,
      document: { kind: Kind.DOCUMENT, definitions },
      variableValues: variables,
    })
    return JSON.stringify(data?.[alias] ?? null)
  }
}
