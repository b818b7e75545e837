import { STATUS_CODES } from 'node:http'
import type { Logger } from 'pino'
import { toRefusal } from '../../graphql/failures.js'
import { NodeError } from '../../node/rpc/errors.js'
import { NotForwarded } from '../../node/rpc/forwarder.js'
import { isV1 } from './route.js'
import { json } from './schema.js'

/** By the code of a Refusal. Any other is the request's fault. */
const STATUSES: Record<string, number> = {
  'access-denied': 401,
  'not-found': 404,
  'method-not-allowed': 405,
  'body-too-large': 413,
  'not-whitelisted': 422,
  'history-incomplete': 422,
  'rate-limit-exceeded': 429,
  unexpected: 500,
  'rpc-failed': 502,
  'not-ready': 503,
  unavailable: 503,
  'time-limit-exceeded': 504,
}
const LONGEST_MESSAGE = 1000

export const ERROR_MEANINGS = {
  400: 'A parameter is not valid. The message names it.',
  401: 'The key or the secret is missing or wrong.',
  404: 'What was asked for does not exist.',
  422: 'The data is not whitelisted, or not stored. The message names what is needed.',
  429: 'Too many requests.',
  503: 'The data is not ready yet, or Postgres or the node is away. Try again.',
  default: 'Another failure, such as 504 for a query that took too long.',
}

export const V2_ERROR = json.object({ statusCode: json.integer(), error: json.string(), message: json.string() })
export const NODE_ERROR = json.object({
  code: json.integer('The HTTP status.'),
  message: json.string(),
  error: json.object({
    code: json.integer("A node's number for the error, or 0."),
    name: json.string(),
    what: json.string(),
    details: json.array(json.object({ message: json.string() })),
  }),
})

export interface Failure {
  status: number
  /** A Refusal's code, or a node's name for its error. */
  name: string
  message: string
  /** A node's number for its error, or 0. */
  code: number
}

/** What a client is told of anything that a handler throws. */
export function failureOf(error: unknown, log: Logger): Failure {
  if (error instanceof NodeError) return { status: 500, name: error.kind, message: error.message, code: error.code }
  if (error instanceof NotForwarded) {
    const status = [503, 504].includes(error.status) ? error.status : 502
    return { status, name: status === 503 ? 'unavailable' : 'rpc-failed', message: error.message, code: 0 }
  }
  const { code: name, message } = toRefusal(error, log)
  return { status: STATUSES[name] ?? 400, name, message: message.slice(0, LONGEST_MESSAGE), code: 0 }
}

export function errorBody(path: string, { status, name, message, code }: Failure): object {
  return isV1(path)
    ? { code: status, message, error: { code, name, what: message, details: [{ message }] } }
    : { statusCode: status, error: STATUS_CODES[status], message }
}
