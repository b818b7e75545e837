import type pg from 'pg'

export const WORKER_ADVICE =
  'start the worker or promote its standby, and check the network from the coordinator; all then recovers by itself'

/** Citus passes on libpq's errors, whose indented lines only guess at the cause. This leaves the rest, on one line. */
export const withoutGuesses = (message: string): string =>
  message
    .replace(/\n\t.*/g, '')
    .replace(/\s+/g, ' ')
    .trim()

/** A read of history that was given up. */
export class WorkerFrozen extends Error {
  readonly advice = WORKER_ADVICE

  constructor(worker: string) {
    super(`the worker ${worker} does not answer`)
  }
}

/**
 * Whether the coordinator is well, and has lost a worker or cannot reach it. Citus's codes for that are those that a
 * server gives of itself, so only their source tells. It has none for a worker that vanishes in mid-answer.
 */
export function isWorkerAway(error: unknown): boolean {
  const { code = '', file = '', message } = error as pg.DatabaseError
  if (!/^(remote_commands|adaptive_executor|connection_management)\.c$/.test(file)) return error instanceof WorkerFrozen
  return /^(08|57P)/.test(code) || (code === 'XX000' && /\bconnection\b|\bSSL\b|from server/.test(message))
}
