/**
 * Single pages of rows and of scopes. A node ends a page when its time is up, and Leap 3 and 4 may do so before the
 * first item. So an empty page means "nothing here" only if it also says that there is no more.
 */
import { bigIntToName, nameToBigInt } from '../../antelope/name.js'
import { Backoff } from '../../runtime/waiting.js'
import type { AnswerReader } from './answers.js'
import { ask, type RpcCall } from './chain-api.js'
import { MissingFeature, UnusableAnswer } from './errors.js'

export interface UnkeyedRow {
  payer: string
  bytes: Buffer
}

export interface RowRange {
  contract: string
  table: string
  scope: bigint
  from: bigint
  last?: bigint
  limit: number
}

interface ScopePage {
  tables: { scope: bigint; table: string }[]
  /** The scope in which the next page begins, which may be the one in which this one did. Undefined: the end. */
  next: bigint | undefined
}

export const LAST_KEY = 2n ** 64n - 1n
const MOST_TRIES = 16
const TRIES_A_SCOPE = 4
const SMALL_PAGE = 100
const LARGE_PAGE = 1000
const LEAP_TIME_LIMIT_MS = 10
const LONGEST_TIME_LIMIT_MS = 1000

/**
 * The size of a page, and the time for it, after so many pages that were of no use. More time goes with fewer items,
 * since Leap fails a request outright that runs past its http-max-response-time-ms.
 */
function limits(limit: number, retries: number): { limit: number; time_limit_ms?: number } {
  if (limit <= 1) return { limit, time_limit_ms: LONGEST_TIME_LIMIT_MS }
  if (retries === 0) return { limit }
  const time_limit_ms = Math.min(LEAP_TIME_LIMIT_MS * 2 ** retries, LONGEST_TIME_LIMIT_MS)
  return { limit: Math.min(limit, SMALL_PAGE), time_limit_ms }
}

const keepsEndingEarly = (method: string): UnusableAnswer =>
  new UnusableAnswer(
    `${method} keeps answering with an empty page that is not the last`,
    "raise the node's http-max-response-time-ms, or add a less busy node to RPC_URL_BACKUP",
  )

/** No rows come back only if there are none, or if `limit` is 0. `nextKey` is undefined if the range has no more. */
export function readRowPage(
  call: RpcCall,
  range: RowRange,
): Promise<{ rows: UnkeyedRow[]; nextKey: bigint | undefined }> {
  const { contract, table, scope, from, last, limit } = range
  // A scope or a bound is tried as a number before a name, so a name of digits would be misread.
  const place = { scope: scope.toString(), lower_bound: from.toString(), upper_bound: last?.toString() }
  // Without a key_type, the node refuses a table whose ABI gives another index_type.
  const body = { code: contract, table, ...place, json: false, show_payer: true, key_type: 'i64' }
  return ask(call, {
    method: 'get_table_rows',
    mostTries: MOST_TRIES,
    body: (retries) => ({ ...body, ...limits(limit, retries) }),
    parse(answer) {
      const rows = answer.list('rows').map(parseRow)
      const { more } = answer.fields
      if (rows.length > limit) throw answer.malformed('rows')
      if (typeof more !== 'boolean') throw answer.malformed('more')
      if (more && rows.length === 0 && limit > 0) throw keepsEndingEarly('get_table_rows')
      return { rows, nextKey: more && from !== last ? nextKeyOf(answer, range) : undefined }
    },
  })
}

function parseRow(row: AnswerReader): UnkeyedRow {
  const hex = row.text('data', /^[0-9a-f]*$/i)
  if (hex.length % 2 > 0) throw row.malformed('data')
  return { payer: row.name('payer'), bytes: Buffer.from(hex, 'hex') }
}

function nextKeyOf(answer: AnswerReader, { from, last = LAST_KEY }: RowRange): bigint {
  if (answer.fields.next_key === undefined) {
    throw new MissingFeature(
      'get_table_rows',
      'its get_table_rows gives no next_key, without which the keys of rows cannot be known',
      'put a node of EOSIO 2.0 or later in RPC_URL or RPC_URL_BACKUP, or index from genesis with INDEX_FROM_BLOCK=0',
    )
  }
  const key = BigInt(answer.text('next_key', /^\d{1,20}$/))
  if (key < from || key > last) throw answer.malformed('next_key')
  return key
}

function readScopePage(call: RpcCall, from: bigint, body: object): Promise<ScopePage> {
  return ask(call, {
    method: 'get_table_by_scope',
    body: () => ({ lower_bound: from.toString(), ...body }),
    parse(answer) {
      const tables = answer
        .list('rows')
        .map((row) => ({ scope: nameToBigInt(row.name('scope')), table: row.name('table') }))
      if (tables.some(({ scope }, index) => scope < (tables[index - 1]?.scope ?? from))) throw answer.malformed('rows')
      const reached = tables.at(-1)?.scope ?? from
      const { more } = answer.fields
      // Old releases say only whether there is more.
      if (typeof more === 'boolean') return { tables, next: more ? reached : undefined }
      const named = nameToBigInt(answer.name('more'))
      if (named > reached) return { tables, next: named }
      // The empty scope is written just like the end.
      return { tables, next: more === '' && reached > 0n ? undefined : reached }
    },
  })
}

/** The scopes in which a table may have rows, from `from` on. The list may be empty and not the last. */
export async function readScopes(
  call: RpcCall,
  { contract, table, from, limit }: { contract: string; table: string; from: bigint; limit: number },
): Promise<{ scopes: bigint[]; next?: bigint }> {
  const scopes: bigint[] = []
  const pauses = new Backoff(2, 400)
  for (let start = from; scopes.length < MOST_TRIES; start++) {
    const page = await readScopePage(call, start, { code: contract, table, ...limits(limit, scopes.length) })
    const found = page.tables.filter((one) => one.table === table).map(({ scope }) => scope)
    // A page that ends where it began ran out of time, or was filled by other tables. To read that scope settles both.
    const hasAdvanced = found.length > 0 || page.next !== start
    scopes.push(...(hasAdvanced ? new Set(found) : [start]))
    const next = page.next !== undefined && page.next === scopes.at(-1) ? page.next + 1n : page.next
    if (next === undefined || next > LAST_KEY) return { scopes }
    if (hasAdvanced) return { scopes, next }
    await pauses.wait()
  }
  throw keepsEndingEarly('get_table_by_scope')
}

/** The tables in which a contract has rows, whether or not its ABI lists them. */
export async function listTableNames(call: RpcCall, contract: string): Promise<string[]> {
  const names = new Set<string>()
  for (let from: bigint | undefined = 0n; from !== undefined && from <= LAST_KEY; )
    from = await readTableNames(call, contract, from, names)
  // A table's further secondary indexes are listed under its name, with their number in the last four bits.
  return [...names].filter((name) => name.length < 13 || !names.has(bigIntToName(nameToBigInt(name) & ~15n)))
}

/**
 * Adds the names of a page, and returns where to go on. A page can only begin at the start of a scope, so one that ends
 * inside its first scope is asked for again with more time. If even then it does, it holds all that can be listed.
 */
async function readTableNames(
  call: RpcCall,
  contract: string,
  from: bigint,
  names: Set<string>,
): Promise<bigint | undefined> {
  const pauses = new Backoff(2, 400)
  for (let [tries, unfinished] = [0, 0]; tries < MOST_TRIES; tries++) {
    const time = tries > 0 && { time_limit_ms: LONGEST_TIME_LIMIT_MS }
    const { tables, next } = await readScopePage(call, from, { code: contract, limit: LARGE_PAGE, ...time })
    for (const { table } of tables) names.add(table)
    if (next !== from) return next
    // In the empty scope, a contract with no more tables gives the same answer.
    if ((tables.length > 0 || from === 0n) && ++unfinished === TRIES_A_SCOPE) return from + 1n
    await pauses.wait()
  }
  throw keepsEndingEarly('get_table_by_scope')
}
