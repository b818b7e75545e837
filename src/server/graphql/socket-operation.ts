import type { IncomingMessage } from 'node:http'
import { type GraphQLError, type GraphQLFormattedError, getOperationAST } from 'graphql'
import { isAsyncIterable } from 'graphql-yoga'
import { Refusal } from '../../runtime/refusal.js'
import type { Client } from '../access/api-keys.js'
import type { Api } from './api.js'
import type { OperationContext, Results } from './engine-plugin.js'
import type { Outbox } from './outbox.js'
import { checkParams, readParams } from './params.js'
import { masked, RequestError, type Result, withMaskedErrors } from './results.js'
import type { Yoga } from './yoga.js'

/** What the operations of one websocket share. */
export interface SocketState {
  request: IncomingMessage
  outbox: Outbox
  isLegacy: boolean
  /** Set once its key has been checked. */
  client?: Client
  operations: number
}

/** Ends an operation with the protocol's `error` message. */
export class Rejection extends Error {
  readonly errors: GraphQLFormattedError[]

  constructor(errors: readonly GraphQLError[]) {
    super('the operation was rejected')
    // Yoga notes an HTTP status in the errors of parsing and validation.
    this.errors = errors.map((error) => ({ ...error.toJSON(), extensions: { ...error.extensions, http: undefined } }))
  }
}

/** One query or subscription on a websocket. It writes its results straight to the outbox. */
export class SocketOperation {
  private readonly ending = new AbortController()
  private readonly prefix: Buffer

  constructor(
    private readonly api: Api,
    private readonly yoga: Yoga,
    private readonly state: SocketState,
    id: string,
  ) {
    this.prefix = Buffer.from(`{"id":${JSON.stringify(id)},"type":"${state.isLegacy ? 'data' : 'next'}","payload":`)
  }

  /** Gives graphql-ws an iterator that yields nothing, and ends when the operation does. It may throw a Rejection. */
  start(payload: unknown): AsyncIterableIterator<never> {
    const done = { done: true, value: undefined } as const
    const ended = new Promise<typeof done>((resolve, reject) => {
      this.onEnd(() => resolve(done))
      this.run(payload).catch((error) => {
        reject(error instanceof Rejection ? error : new Rejection([masked(error, this.api.log)]))
        this.ending.abort()
      })
    })
    // graphql-ws never asks for the next result if the client has left meanwhile.
    ended.catch(() => {})
    return {
      next: () => ended,
      return: async () => {
        this.ending.abort()
        return done
      },
      [Symbol.asyncIterator]() {
        return this
      },
    }
  }

  private onEnd(listener: () => void): void {
    this.ending.signal.addEventListener('abort', listener)
  }

  private async run(payload: unknown): Promise<void> {
    this.admit()
    const answer = await this.execute(payload)
    if (!isAsyncIterable(answer)) {
      if (answer.errors?.[0] instanceof RequestError) throw new Rejection(answer.errors)
      return this.sendAll([answer])
    }
    const { operation } = answer as Results
    if (operation?.kind !== 'live' || this.ending.signal.aborted) return this.sendAll(answer)
    // No plugin wants to see these results, so all their subscribers can be sent the same bytes.
    this.onEnd(operation.watch((result) => this.state.outbox.offer(this.prefix, result)))
  }

  private admit(): void {
    const { access, settings, subscriptions } = this.api
    const client = this.state.client as Client
    const most = client.key?.max_subscriptions ?? settings.MAX_SUBSCRIPTIONS
    if (this.state.operations >= most)
      throw new Refusal(
        'subscription-limit-exceeded',
        `a connection may have ${most} subscriptions (MAX_SUBSCRIPTIONS)`,
      )
    access.charge(client)
    this.state.operations++
    subscriptions.inc()
    this.onEnd(() => {
      this.state.outbox.discard(this.prefix)
      this.state.operations--
      subscriptions.dec()
    })
  }

  /** The steps that Yoga takes for a request over HTTP, each with its plugins. */
  private async execute(payload: unknown): Promise<Result | Results> {
    const params = readParams(payload)
    checkParams(params)
    const { query, variables: variableValues, operationName } = params
    const { client, request: req } = this.state
    const context: OperationContext = { client: client as Client, signal: this.ending.signal, canStream: true }
    const { schema, parse, validate, contextFactory, execute, subscribe } = this.yoga.getEnveloped({
      ...context,
      params,
      req,
    })
    const document = parse(query)
    const errors: GraphQLError[] = validate(schema, document)
    if (errors.length > 0) throw new Rejection(errors.map((error) => masked(error, this.api.log)))
    const args = { schema, document, variableValues, operationName, contextValue: await contextFactory() }
    return getOperationAST(document, operationName)?.operation === 'subscription' ? subscribe(args) : execute(args)
  }

  private async sendAll(results: Results | Result[]): Promise<void> {
    try {
      for await (const result of results) {
        if (this.ending.signal.aborted) break
        await this.send(result)
      }
    } catch (error) {
      if (!this.ending.signal.aborted) void this.send({ errors: [masked(error, this.api.log)] })
    }
    this.ending.abort()
  }

  private send(result: Result): Promise<void> {
    const safe = withMaskedErrors(result, this.api.log)
    return this.state.outbox.send(this.prefix, Buffer.from(safe.stringify?.(safe) ?? JSON.stringify(safe)))
  }
}
