import { messageOf } from './errors.js'

const FREE_SPACE = 'free or add disk space where Postgres keeps its data; MAX_RETAINED_BLOCKS limits what is kept'
const UNKNOWN = 'this is not expected: look at the log with LOG_LEVEL=debug, and report it if the cause is not clear'

export const ALLOW_WRITES =
  'point PG_DATABASE_URL at a primary that takes writes; some hosts make a server read-only when its disk is full'

/** By Postgres's SQLSTATE, or Node's code of a system error. The first that fits counts. */
const BY_CODE: [RegExp, string][] = [
  [/^(53100|ENOSPC)$/, FREE_SPACE],
  [/^25006$/, ALLOW_WRITES],
  [/^42501$/, 'GRANT the role of PG_DATABASE_URL the privilege that the cause names'],
  [/^53300$/, 'raise max_connections, or lower WRITE_CONNECTIONS, BACKFILL_WORKERS and API_CONNECTIONS'],
  [/^53200$/, 'give Postgres more memory, or raise max_locks_per_transaction if it is out of shared memory'],
  [/^53...$/, 'give Postgres more of what the cause names, or lower WRITE_CONNECTIONS'],
  [/^28...$/, 'correct the user and the password in PG_DATABASE_URL, and restart'],
  [/^(55P03|57014|40P01)$/, 'look in pg_stat_activity for a session that holds a lock for long, and end it'],
  [/^(58...|XX00[12])$/, "check Postgres's log and its disk"],
  [/^(08...|57P0.|3D000)$/, 'check that Postgres runs, and that PG_DATABASE_URL reaches it'],
  [
    /^E(CONN\w+|TIMEDOUT|HOSTUNREACH|NETUNREACH|NOTFOUND|AI_AGAIN|PIPE)$/,
    'check that the server runs and is reachable',
  ],
]

/** What an operator can do about an error: what its thrower says, else what its code suggests, else the fallback. */
export function adviceFor(error: unknown, fallback = UNKNOWN): string {
  const causes = causesOf(error)
  for (const { advice } of causes) if (typeof advice === 'string') return advice
  const codes = causes.map(({ code }) => String(code))
  return BY_CODE.find(([pattern]) => codes.some((code) => pattern.test(code)))?.[1] ?? fallback
}

/** The same message, for a loop that knows what usually mends its task. Better advice in the error wins. */
export function withFallbackAdvice(error: unknown, fallback: string | undefined): Error {
  return Object.assign(new Error(messageOf(error)), { advice: adviceFor(error, fallback) })
}

/** For a log: the message, with any advice that the error or its code gives. */
export function messageWithAdvice(error: unknown): string {
  const advice = adviceFor(error, '')
  return advice ? `${messageOf(error)} (${advice})` : messageOf(error)
}

interface Thrown {
  advice?: unknown
  code?: unknown
  cause?: unknown
}

/** The error and those that it wraps, outermost first. */
function causesOf(error: unknown): Thrown[] {
  const causes: Thrown[] = []
  for (let next = error; next instanceof Object && !causes.includes(next); next = (next as Thrown).cause)
    causes.push(next)
  return causes
}
