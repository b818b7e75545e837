import type { Logger } from 'pino'
import { isPassing, isTimeout } from '../feed/retries.js'
import { isWorkerAway } from '../postgres/connections/lost-workers.js'
import { messageOf } from '../runtime/errors.js'
import { Refusal } from '../runtime/refusal.js'

export interface ClientError {
  message: string
  extensions: { code: string; path: string }
}

/** It has the code and the severity of Postgres's own time-out, so that it is retried like one. */
export class TookTooLong extends Error {
  readonly code = '57014'
  readonly severity = 'ERROR'

  constructor(advice?: string) {
    super(`the query took too long (STATEMENT_TIMEOUT_MS)${advice ? `: ${advice}` : ''}`)
  }
}

/** What a client is told of a failure. It never holds SQL or a stack. */
export function toRefusal(error: unknown, log: Logger): Refusal {
  if (error instanceof Refusal) return error
  const { code: given = '', hint = '' } = error as { code?: string | number; hint?: string }
  // The code of an AbortError is a number.
  const code = String(given)
  if (code === 'SG001') return new Refusal(hint, messageOf(error))
  if (isTimeout(error))
    return new Refusal('time-limit-exceeded', (error instanceof TookTooLong ? error : new TookTooLong()).message)
  if (code.startsWith('22')) return new Refusal('data-exception', messageOf(error))
  if (code.startsWith('54'))
    return new Refusal('size-limit-exceeded', 'the query or its result is too large for the database')
  if (isWorkerAway(error))
    return new Refusal('unavailable', 'a worker of the database is away, so history cannot be read: try again')
  if (isPassing(error)) return new Refusal('unavailable', 'the database is busy or away: try again')
  return unexpected(error, log)
}

/** Logs a fault of the server, of which the client is told only that it happened. */
export function unexpected(error: unknown, log: Logger): Refusal {
  const advice = (error as { advice?: string } | undefined)?.advice
  log.error({ err: error }, `a query failed: ${messageOf(error)}${advice ? `; ${advice}` : ''}`)
  return new Refusal('unexpected', 'the query failed inside the server')
}

/** A message may quote what the client sent, which can be long. */
export const errorsOf = ({ message, code }: Refusal): ClientError[] => [
  { message: message.slice(0, 1000), extensions: { code, path: '$' } },
]
export const errorJson = (refusal: Refusal): string => JSON.stringify({ errors: errorsOf(refusal) })
export const dataJson = (fields: [alias: string, json: string][]): string =>
  `{"data":{${fields.map(([alias, json]) => `"${alias}":${json}`).join()}}}`
