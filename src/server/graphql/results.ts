import { type ExecutionResult, GraphQLError } from 'graphql'
import type { Logger } from 'pino'
import { type ClientError, errorsOf, toRefusal, unexpected } from '../../graphql/failures.js'
import { Refusal } from '../../runtime/refusal.js'

/** Yoga writes a result with its `stringify`, if it has one. */
export interface Result extends ExecutionResult {
  stringify?(result: ExecutionResult): string
}

/** A fault of the request, found before anything was run. On a websocket it is an `error` message, not a result. */
export class RequestError extends GraphQLError {}

/** A failure in Hasura's form, which never holds SQL or a stack. */
export function hasuraError(error: unknown, log: Logger, Kind = GraphQLError): GraphQLError {
  const [{ message, extensions }] = errorsOf(toRefusal(error, log)) as [ClientError]
  return new Kind(message, { extensions })
}

/** A plugin's own GraphQLError is meant for the client. Whatever else was thrown, or wrapped in one, is not. */
export function masked(error: unknown, log: Logger): GraphQLError {
  let cause = error
  while (cause instanceof GraphQLError && cause.originalError) cause = cause.originalError
  if (cause instanceof GraphQLError) return error as GraphQLError
  return hasuraError(cause instanceof Refusal ? cause : unexpected(cause, log), log)
}

export function withMaskedErrors(result: Result, log: Logger): Result {
  return result.errors ? { ...result, errors: result.errors.map((error) => masked(error, log)) } : result
}

/**
 * A result of the engine, as plugins expect one. Its JSON is parsed only if a plugin reads `data`, and goes to the
 * client as Postgres wrote it unless a plugin changes `data`. Parsing takes time, and rounds 64-bit numbers.
 */
export function resultOf(json: string): Result {
  if (json.startsWith('{"errors"')) {
    const { errors } = JSON.parse(json) as { errors: ClientError[] }
    return { errors: errors.map(({ message, extensions }) => new GraphQLError(message, { extensions })) }
  }
  let parsed: Pick<Result, 'data'> | undefined
  const result: Result = {
    get data() {
      parsed ??= JSON.parse(json)
      return parsed?.data
    },
    set data(data) {
      parsed = { data }
    },
    stringify(final) {
      const mayDiffer = parsed !== undefined || final !== result
      if (mayDiffer && JSON.stringify(final.data) !== JSON.stringify(JSON.parse(json).data))
        return JSON.stringify(final)
      const { errors, extensions } = final
      return errors || extensions ? `${json.slice(0, -1)},${JSON.stringify({ errors, extensions }).slice(1)}` : json
    },
  }
  return result
}
