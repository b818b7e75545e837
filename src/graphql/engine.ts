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
import type { ReadPool } from '../store/read-pool.js'
import { type DocumentLimits, fragmentsOf, readDocument, readVariables } from './documents.js'
import { dataJson } from './failures.js'
import { compileEvents } from './live/events.js'
import { LiveQueries, type Watcher } from './live/live-queries.js'
import { ResultCache } from './live/result-cache.js'
import { compileStream } from './live/streams.js'
import type { Model } from './model/model.js'
import { BASE_MODEL } from './model/relations.js'
import { readTypedContracts, typedModel } from './model/typed-contracts.js'
import { type Arguments, collectFields, type Scope, select } from './query-tree.js'
import { buildSchema, type Root } from './schema/schema.js'
import { type CompiledField, compileField, statementFor } from './sql/root-fields.js'
import { Statement } from './sql/statement.js'

export interface EngineOptions {
  pool: ReadPool
  /** For the ABIs and the whitelist. */
  database: Database
  changes: ChangeListener
  /** The chain whose ABIs give the typed fields. */
  chain: string
  limits: DocumentLimits & { rows: number; cacheBytes: number; liveStatements: number }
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

const [MOST_DOCUMENTS, LONGEST_KEPT_DOCUMENT] = [500, 20_000]

/** Turns GraphQL requests into SQL and runs them. Its schema follows the ABIs; what is running keeps the one that it began with. */
export class Engine {
  schema: GraphQLSchema = buildSchema(BASE_MODEL)
  private model: Model = BASE_MODEL
  private typedFrom = '[]'
  private readonly documents = new Map<string, DocumentNode>()
  private readonly live: LiveQueries
  private readonly cache: ResultCache
  private readonly abisChanged = new Bell()

  constructor(private readonly options: EngineOptions) {
    this.live = new LiveQueries(options.pool, options.limits.liveStatements, options.log)
    this.cache = new ResultCache(options.limits.cacheBytes)
  }

  /** Follows commits until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    const unsubscribe = this.options.changes.subscribe((change) => {
      this.cache.onChange(change)
      this.live.onChange(change)
      if (change === 'everything' || change.relations?.some((name) => name === 'abis' || name === 'whitelists'))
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
      this.documents.clear()
      return true
    } catch (error) {
      log.debug(`the typed fields were not updated: ${messageOf(error)}`)
      return false
    }
  }

  /** Throws a Refusal if the request is not valid. */
  prepare({ query, variables, operationName }: GraphqlRequest): Operation {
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
      }
      const fields = [...collectFields([operation.selectionSet], scope)]
      return operation.operation === 'query' ? this.query(fields, operation, scope) : this.subscription(fields, scope)
    } catch (error) {
      throw error instanceof GraphQLError ? new Refusal('validation-failed', error.message) : error
    }
  }

  private document(text: string): DocumentNode {
    const document = this.documents.get(text) ?? readDocument(this.schema, text, this.options.limits)
    if (this.documents.size >= MOST_DOCUMENTS) this.documents.clear()
    if (text.length <= LONGEST_KEPT_DOCUMENT) this.documents.set(text, document)
    return document
  }

  private query(fields: [string, FieldNode[]][], operation: OperationDefinitionNode, scope: Scope): Operation {
    const { pool, changes } = this.options
    const parts = fields.map(([alias, nodes]): CompiledField | [string, string] => {
      if (nodes[0]?.name.value.startsWith('__')) return [alias, this.introspect(alias, nodes, operation, scope)]
      const { root, field } = this.root('query', alias, nodes, scope)
      const { kind, relation } = root as Root & { kind: 'list' | 'aggregate' | 'by_pk' }
      return compileField(this.statement(), kind as 'list', relation, field)
    })
    const compiled = parts.flatMap((part) => (Array.isArray(part) ? [] : part))
    if (compiled.length === 0) return { kind: 'query', run: async () => dataJson(parts as [string, string][]) }
    const read = (signal: AbortSignal): Promise<{ result: string; current: boolean }> =>
      pool.read(async (query) => {
        const results: [string, string][] = []
        for (const part of parts) {
          if (Array.isArray(part)) results.push(part)
          else {
            const { text, values } = statementFor([part])
            results.push([part.alias, (await query<{ json: string }>(text, values))[0]?.json ?? 'null'])
          }
        }
        return dataJson(results)
      }, signal)
    const key = JSON.stringify(
      parts.map((part) => (Array.isArray(part) ? part : [part.alias, part.expression, part.parameters])),
    )
    const dependencies = compiled.flatMap((part) => part.dependencies)
    return {
      kind: 'query',
      run: async (signal) =>
        changes.hears ? this.cache.get(key, dependencies, () => read(signal)) : (await read(signal)).result,
    }
  }

  private subscription([only]: [string, FieldNode[]][], scope: Scope): Operation {
    if (!only) throw new Refusal('validation-failed', 'a subscription must select one field')
    const { pool, changes, chain } = this.options
    const { root, field } = this.root('subscription', ...only, scope)
    if (root.kind === 'events')
      return { kind: 'ordered', read: compileEvents(() => this.statement(), field, { pool, changes, chain }) }
    if (root.kind === 'stream')
      return { kind: 'ordered', read: compileStream(this.statement(), root.relation, field, pool, changes) }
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
