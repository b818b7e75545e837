import {
  type DocumentNode,
  type ExecutionArgs,
  type GraphQLSchema,
  specifiedRules,
  type ValidationRule,
  validate,
} from 'graphql'
import type { Plugin } from 'graphql-yoga'
import type { Operation } from '../../graphql/engine.js'
import { Refusal } from '../../runtime/refusal.js'
import { Wakeup } from '../../runtime/waiting.js'
import type { Client } from '../access/api-keys.js'
import type { Api } from './api.js'
import { hasuraError, RequestError, type Result, resultOf } from './results.js'

/** What every transport puts in the context of an operation. */
export interface OperationContext {
  client: Client
  /** Aborts when the client leaves, or ends the operation. */
  signal: AbortSignal
  /** Whether the transport can carry the results of a subscription. */
  canStream: boolean
}

/** The results of a subscription. A plugin that wraps them hides `operation`, so that no transport can go round it. */
export type Results = AsyncIterable<Result> & { operation?: Operation }

/** Puts the engine in the place of graphql-js's parse, validate, execute and subscribe. */
export function useQueryEngine({ engine, log }: Api): Plugin<OperationContext> {
  const parse = (source: unknown): DocumentNode => engine.served.documents.parse(String(source))

  function check(schema: GraphQLSchema, document: DocumentNode, rules: ValidationRule[] = []) {
    try {
      engine.served.documents.validate(document)
    } catch (error) {
      return [hasuraError(error, log)]
    }
    // The engine has its own choice of the standard rules. Any other was added by a plugin.
    const added = rules.filter((rule) => !specifiedRules.includes(rule))
    return added.length > 0 ? validate(schema, document, added) : []
  }

  function run({ document, variableValues, operationName, contextValue }: ExecutionArgs) {
    const { client, signal, canStream } = contextValue as OperationContext
    try {
      const operation = engine.prepare({ query: document, variables: variableValues, operationName }, client.id)
      if (operation.kind === 'query')
        return operation.run(signal).then(resultOf, (error) => ({ errors: [hasuraError(error, log)] }))
      if (canStream) return Object.assign(resultsOf(operation, signal), { operation })
      throw new Refusal(
        'validation-failed',
        'a subscription needs a websocket, or a request of its own with Accept: text/event-stream',
      )
    } catch (error) {
      return { errors: [hasuraError(error, log, RequestError)] }
    }
  }

  async function* resultsOf(operation: Exclude<Operation, { kind: 'query' }>, signal: AbortSignal) {
    try {
      const results = operation.kind === 'ordered' ? operation.read(signal) : latestResults(operation, signal)
      for await (const json of results) yield resultOf(json)
    } catch (error) {
      if (!signal.aborted) yield { errors: [hasuraError(error, log)] }
    }
  }

  return {
    onEnveloped: ({ setSchema }) => setSchema(engine.served.schema),
    onParse({ setParseFn }) {
      setParseFn(parse)
      // Yoga looks for the operation next, and its errors would not have Hasura's form.
      return ({ result, context, replaceParseResult }) => {
        try {
          if (!(result instanceof Error)) engine.operationOf(result, context.params.operationName)
        } catch (error) {
          replaceParseResult(error as Error)
        }
      }
    },
    onValidate: ({ setValidationFn }) => setValidationFn(check),
    onExecute: ({ setExecuteFn }) => setExecuteFn(run),
    onSubscribe: ({ setSubscribeFn }) => setSubscribeFn(run),
  }
}

/** Results that come while the client is busy replace each other. */
async function* latestResults(operation: Operation & { kind: 'live' }, signal: AbortSignal): AsyncGenerator<string> {
  const wakeup = new Wakeup()
  const results: { latest?: Buffer; given?: Buffer } = {}
  const unwatch = operation.watch((result) => {
    results.latest = result
    wakeup.notify()
  })
  try {
    for (await wakeup.wait(undefined, signal); !signal.aborted; await wakeup.wait(undefined, signal)) {
      const { latest, given } = results
      if (!latest || given?.equals(latest)) continue
      results.given = latest
      yield latest.toString()
    }
  } finally {
    unwatch()
  }
}
