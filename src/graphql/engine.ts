import {
  type DocumentNode,
  executeSync,
  type FieldNode,
  GraphQLError,
  type GraphQLSchema,
  getOperationAST,
  Kind,
  type OperationDefinitionNode,
} from 'graphql'
import type { Logger } from 'pino'
import { messageOf } from '../runtime/errors.js'
import { Refusal } from '../runtime/refusal.js'
import { Bell, sleep } from '../runtime/waiting.js'
import type { ChangeListener } from '../store/change-listener.js'
import type { Database } from '../store/database.js'
import type { Query, ReadPool } from '../store/read-pool.js'
import { Allowance } from './allowance.js'
import { type DocumentLimits, fragmentsOf, readDocument } from './documents.js'
import { dataJson, tookTooLong } from './failures.js'
import { compileEvents } from './live/events.js'
import { Interests } from './live/interests.js'
import { LiveQueries, type Watcher } from './live/live-queries.js'
import { type Read, ResultCache } from './live/result-cache.js'
import { compileStream, type StreamSource } from './live/streams.js'
import type { Model } from './model/model.js'
import { BASE_MODEL } from './model/relations.js'
import { readTypedContracts, typedModel } from './model/typed-contracts.js'
import { type Arguments, collectFields, type Scope, select } from './query-tree.js'
import { buildSchema, type Root } from './schema/schema.js'
import {
  type CompiledField,
  compileField,
  fingerprint,
  MOST_RESULT_BYTES,
  RESULT_TOO_LARGE,
  statementFor,
} from './sql/root-fields.js'
import { Statement } from './sql/statement.js'
import { Turns } from './turns.js'
import { readVariables } from './variables.js'

export interface EngineOptions {
  pool: ReadPool
  /** For the ABIs and the whitelist. */
  database: Database
  changes: ChangeListener
  /** The chain whose ABIs give the typed fields. */
  chain: string
  limits: DocumentLimits & { rows: number; cacheBytes: number; connections: number; statementMs: number }
  log: Logger
}

export interface GraphqlRequest {
  query: string
  variables?: Arguments | null
  operationName?: string | null
}

/** A request that is ready to run. Results are JSON text, and are never parsed. */
export type Operation =
  | { kind: 'query'; run(signal: AbortSignal): Promise<string> }
  | { kind: 'live'; watch(watcher: Watcher): () => void }
  | { kind: 'ordered'; read(signal: AbortSignal): AsyncGenerator<string> }

type Fields = [alias: string, nodes: FieldNode[]][]

const isIntrospection = ([node]: FieldNode[]): boolean => node?.name.value.startsWith('__') ?? false

/** In characters. A parsed document is some fifty times the size of its text. */
const [KEPT_DOCUMENTS, LONGEST_KEPT_DOCUMENT] = [500_000, 20_000]
const SCHEMA_SOURCES = ['abis', 'whitelists', 'mappings']

/** Turns GraphQL requests into SQL and runs them. Its schema follows the ABIs; what is running keeps the one that it began with. */
export class Engine {
  schema: GraphQLSchema = buildSchema(BASE_MODEL)
  private model: Model = BASE_MODEL
  private typedFrom = '[]'
  private documents = { byText: new Map<string, DocumentNode>(), size: 0 }
  private readonly interests = new Interests()
  private readonly turns: Turns
  private readonly live: LiveQueries
  private readonly cache: ResultCache
  private readonly abisChanged = new Bell()

  constructor(private readonly options: EngineOptions) {
    const { connections, statementMs, cacheBytes } = options.limits
    // Live queries may take half of the connections, and always find a fifth of them free of other work.
    this.live = new LiveQueries(options.pool, this.interests, Math.ceil(connections / 2), options.log)
    this.turns = new Turns(connections - Math.ceil(connections / 5), statementMs)
    this.cache = new ResultCache(this.interests, cacheBytes)
  }

  /** Follows commits until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    const unsubscribe = this.options.changes.subscribe((change) => {
      this.interests.tell(change)
      if (change === 'everything' || change.relations?.some((name) => SCHEMA_SOURCES.includes(name)))
        this.abisChanged.ring()
    })
    while (!signal.aborted) {
      await this.abisChanged.wait((await this.updateSchema()) ? undefined : 1000, signal)
      await sleep(20, signal)
    }
    unsubscribe()
  }

  /** Returns whether the database could be read. */
  async updateSchema(): Promise<boolean> {
    const { database, chain, log } = this.options
    try {
      const contracts = await readTypedContracts(database, chain)
      if (JSON.stringify(contracts) === this.typedFrom) return true
      const model = typedModel(contracts)
      Object.assign(this, { model, schema: buildSchema(model), typedFrom: JSON.stringify(contracts) })
      this.forgetDocuments()
      return true
    } catch (error) {
      log.debug(`the typed fields were not updated: ${messageOf(error)}`)
      return false
    }
  }

  /** Throws a Refusal if the request is not valid. `client` names those who take turns together. */
  prepare({ query, variables, operationName }: GraphqlRequest, client: string): Operation {
    const document = this.document(query)
    const operation = getOperationAST(document, operationName || undefined)
    if (!operation)
      throw new Refusal(
        'validation-failed',
        operationName ? `there is no operation called ${operationName}` : 'give operationName, to choose one operation',
      )
    if (operation.operation === 'mutation')
      throw new Refusal('validation-failed', 'no mutations exist: this API only reads')
    try {
      const scope = {
        fragments: fragmentsOf(document),
        variables: readVariables(this.schema, operation, variables ?? {}, this.options.limits),
        allowance: new Allowance(),
      }
      const fields = [...collectFields([operation.selectionSet], scope)]
      return operation.operation === 'query'
        ? this.query(fields, operation, scope, client)
        : this.subscription(fields, scope, client)
    } catch (error) {
      throw error instanceof GraphQLError ? new Refusal('validation-failed', error.message) : error
    }
  }

  private document(text: string): DocumentNode {
    const kept = this.documents.byText.get(text)
    if (kept) return kept
    const document = readDocument(this.schema, text, this.options.limits)
    if (text.length > LONGEST_KEPT_DOCUMENT) return document
    if (this.documents.size > KEPT_DOCUMENTS) this.forgetDocuments()
    this.documents.byText.set(text, document)
    this.documents.size += text.length
    return document
  }

  private forgetDocuments(): void {
    this.documents = { byText: new Map(), size: 0 }
  }

  private query(fields: Fields, operation: OperationDefinitionNode, scope: Scope, client: string): Operation {
    const { pool, changes } = this.options
    const known = new Map<string, string>()
    const compiled = fields.flatMap(([alias, nodes]) => {
      if (isIntrospection(nodes)) {
        known.set(alias, this.introspect(alias, nodes, operation, scope))
        return []
      }
      const { root, field } = this.root('query', alias, nodes, scope)
      const { kind, relation } = root as Root & { kind: 'list' }
      return compileField(this.statement(), kind, relation, field)
    })
    const answer = (found: Map<string, string>): string =>
      dataJson(fields.map(([alias]) => [alias, known.get(alias) ?? found.get(alias) ?? 'null']))
    if (compiled.length === 0) return { kind: 'query', run: async () => answer(known) }
    const shape = compiled.map(({ expression }) => expression).join()
    const read: Read = (signal) =>
      this.turns.take(client, shape, signal, () =>
        pool.read(async (query) => answer(await this.readFields(query, compiled)), signal),
      )
    const key = [fingerprint(compiled), ...fields.map(([alias]) => alias), ...known.values()].join()
    const dependencies = compiled.flatMap((field) => field.dependencies)
    return {
      kind: 'query',
      run: async (signal) =>
        changes.hears ? this.cache.get(key, dependencies, read, signal) : (await read(signal)).result,
    }
  }

  /** The JSON of each field, by its alias. Many fields together get little more time and room than one. */
  private async readFields(query: Query, fields: CompiledField[]): Promise<Map<string, string>> {
    const found = new Map<string, string>()
    const deadline = performance.now() + this.options.limits.statementMs
    let size = 0
    for (const field of fields) {
      if (found.size > 0 && performance.now() > deadline) throw tookTooLong()
      const { text, values } = statementFor([field])
      const json = (await query<{ json: string }>(text, values))[0]?.json ?? 'null'
      size += json.length
      if (size > MOST_RESULT_BYTES) throw new Refusal('size-limit-exceeded', RESULT_TOO_LARGE)
      found.set(field.alias, json)
    }
    return found
  }

  private subscription([only, ...others]: Fields, scope: Scope, client: string): Operation {
    if (!only || others.length > 0 || isIntrospection(only[1]))
      throw new Refusal('validation-failed', 'a subscription must select one field, and not one of introspection')
    const { pool, changes, chain } = this.options
    const { root, field } = this.root('subscription', ...only, scope)
    if (root.kind === 'events')
      return { kind: 'ordered', read: compileEvents(() => this.statement(), field, { pool, changes, chain }) }
    if (root.kind === 'stream') {
      const source: StreamSource = {
        interests: this.interests,
        read: (work, signal) => this.turns.take(client, field.name, signal, () => pool.readCurrent(work, signal)),
      }
      return { kind: 'ordered', read: compileStream(this.statement(), root.relation, field, source) }
    }
    const compiled = compileField(this.statement(), root.kind, root.relation, field)
    return { kind: 'live', watch: (watcher) => this.live.watch(compiled, watcher) }
  }

  private root(of: 'query' | 'subscription', alias: string, nodes: FieldNode[], scope: Scope) {
    const type = of === 'query' ? this.schema.getQueryType() : this.schema.getSubscriptionType()
    if (!type) throw new TypeError(`the schema has no ${of} type`)
    const field = select(type, alias, nodes, scope)
    return { field, root: type.getFields()[field.name]?.extensions as Root }
  }

  private statement(): Statement {
    return new Statement(this.model, this.options.limits.rows)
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
