import type { RpcCall } from './client.js'
import { NodeError, UnusableAnswer } from './errors.js'
import { LAST_KEY, type RowRange, readRowPage, type UnkeyedRow } from './table-pages.js'

export interface NodeRow extends UnkeyedRow {
  key: bigint
}

/** Every row from the key asked for up to `next`, or to the end of the scope. */
export interface RowPage {
  rows: NodeRow[]
  next?: bigint
}

/** How a row's key may follow from its bytes. */
type KeyRule = (bytes: Buffer) => bigint | undefined

const PROOFS_AT_ONCE = 32
const ROWS_ONE_BY_ONE = 64
const SEARCHED_BYTES = 128
const MOST_RULES_TRIED = 4
/** The node's codes from 3015000 on say what is wrong with an ABI. A deadline among them never gets this far. */
const ABI_ERRORS = 3015

/** Whether the node will go on refusing a table for as long as the contract keeps its ABI. */
export function isLastingRefusal(error: unknown): error is NodeError {
  if (!(error instanceof NodeError)) return false
  return Math.floor(error.code / 1000) === ABI_ERRORS || error.kind === 'contract_table_query_exception'
}

/**
 * Reads a table's rows with their keys, which the node does not return. It guesses where the key stands in a row's
 * bytes, and has the node prove every guess. From the first one that fails, it asks for each key and each row by
 * itself.
 */
export class TableReader {
  private rule: KeyRule | undefined

  constructor(private readonly options: { contract: string; table: string; pageLimit: number }) {}

  async readRows(call: RpcCall, scope: bigint, from: bigint): Promise<RowPage> {
    const { contract, table, pageLimit } = this.options
    const query = new ScopeQuery(call, { contract, table, scope })
    const { rows, nextKey } = await query.page(from, pageLimit)
    if (!rows[0]) return { rows: [] }
    const distinct = beforeTwins(rows)
    let best: NodeRow[] = []
    for await (const rule of this.rulesToTry(query, rows, from)) {
      const proven = await query.provenOf(applyRule(rule, distinct, from), from, nextKey)
      if (proven.length > best.length) [best, this.rule] = [proven, rule]
      if (best.length === distinct.length) break
    }
    // Under a time limit, next_key names the last row returned, so it is not used to go on.
    const next = (best.at(-1)?.key ?? from - 1n) + 1n
    if (best.length === rows.length)
      return nextKey === undefined || next > LAST_KEY ? { rows: best } : { rows: best, next }
    const rest = await this.readOneByOne(query, next)
    return { ...rest, rows: [...best, ...rest.rows] }
  }

  /** The one that did best before; then those that give the first row's key, the most promising first. */
  private async *rulesToTry(query: ScopeQuery, rows: UnkeyedRow[], from: bigint): AsyncGenerator<KeyRule> {
    if (this.rule) yield this.rule
    const firstKey = await query.keyFrom(from)
    if (firstKey === undefined) return
    const rules = rulesGiving(firstKey, (rows[0] as UnkeyedRow).bytes)
    const reach = new Map(rules.map((rule) => [rule, applyRule(rule, rows, from).length]))
    yield* rules.sort((a, b) => Number(reach.get(b)) - Number(reach.get(a))).slice(0, MOST_RULES_TRIED)
  }

  private async readOneByOne(query: ScopeQuery, from: bigint): Promise<RowPage> {
    const rows: NodeRow[] = []
    let key = await query.keyFrom(from)
    for (let count = 0; key !== undefined && count < ROWS_ONE_BY_ONE; count++) {
      const [row, next]: [UnkeyedRow | undefined, bigint | undefined] = await Promise.all([
        query.rowAt(key),
        query.keyFrom(key + 1n),
      ])
      if (row) rows.push({ key, ...row })
      key = next
    }
    if (key === undefined) return { rows }
    if (rows.length > 0) return { rows, next: key }
    throw new UnusableAnswer(
      'get_table_rows keeps naming a next_key under which it has no row',
      'check any proxy or cache in front of the node, or add another node to RPC_URL_BACKUP',
    )
  }
}

class ScopeQuery {
  private readonly found = new Map<bigint, Promise<UnkeyedRow | undefined>>()

  constructor(
    private readonly call: RpcCall,
    private readonly scope: Pick<RowRange, 'contract' | 'table' | 'scope'>,
  ) {}

  page(from: bigint, limit: number, last?: bigint): ReturnType<typeof readRowPage> {
    return readRowPage(this.call, { ...this.scope, from, last, limit })
  }

  /** A page of no rows still names the next key. */
  async keyFrom(from: bigint): Promise<bigint | undefined> {
    return from > LAST_KEY ? undefined : (await this.page(from, 0)).nextKey
  }

  rowAt(key: bigint): Promise<UnkeyedRow | undefined> {
    const row = this.found.get(key) ?? this.page(key, 1, key).then(({ rows }) => rows[0])
    this.found.set(key, row)
    return row
  }

  /**
   * The leading rows of a page that the node has under the keys guessed. Keys that rise by one leave no room to be
   * wrong between the first and the last, so only the ends of such a run are asked for.
   */
  async provenOf(guessed: NodeRow[], from: bigint, nextKey = LAST_KEY + 1n): Promise<NodeRow[]> {
    const ends = [...guessed.entries()].filter(
      ([index, { key }]) => guessed[index - 1]?.key !== key - 1n || guessed[index + 1]?.key !== key + 1n,
    )
    const isRight = async ([index, { key, bytes }]: [number, NodeRow]): Promise<boolean> => {
      if (key > nextKey || !(await this.rowAt(key))?.bytes.equals(bytes)) return false
      // The row under next_key may be a twin of this one, on the next page.
      return key < nextKey || (await this.keyFrom((guessed[index - 1]?.key ?? from - 1n) + 1n)) === key
    }
    for (let done = 0; done < ends.length; done += PROOFS_AT_ONCE) {
      const wrong = (await Promise.all(ends.slice(done, done + PROOFS_AT_ONCE).map(isRight))).indexOf(false)
      if (wrong >= 0) return guessed.slice(0, (ends[done + wrong - 1]?.[0] ?? -1) + 1)
    }
    return guessed
  }
}

/** A row is recognised by its bytes, so nothing can be proven from the first one on that shares them with another. */
function beforeTwins(rows: UnkeyedRow[]): UnkeyedRow[] {
  const texts = rows.map(({ bytes }) => bytes.toString('latin1'))
  const lastAt = new Map(texts.map((text, index) => [text, index]))
  const twin = texts.findIndex((text, index) => lastAt.get(text) !== index)
  return twin < 0 ? rows : rows.slice(0, twin)
}

/** The rows with their keys, for as long as those rise. */
function applyRule(rule: KeyRule, rows: UnkeyedRow[], from: bigint): NodeRow[] {
  const keyed: NodeRow[] = []
  for (const row of rows) {
    const key = rule(row.bytes)
    if (key === undefined || key <= (keyed.at(-1)?.key ?? from - 1n)) break
    keyed.push({ key, ...row })
  }
  return keyed
}

/**
 * An integer or name is 8, 4, 2 or 1 bytes of the row, and an asset's symbol code 7. A singleton's key is always the
 * same.
 */
function rulesGiving(key: bigint, bytes: Buffer): KeyRule[] {
  const rules: KeyRule[] = []
  for (const size of [8, 7, 4, 2, 1]) {
    for (let offset = 0; offset < Math.min(bytes.length, SEARCHED_BYTES); offset++) {
      rules.push(
        (row) => integerAt(row, offset, size),
        (row) => integerAt(row, row.length - size - offset, size),
      )
    }
  }
  return [...rules.filter((rule) => rule(bytes) === key), () => key]
}

function integerAt(bytes: Buffer, at: number, size: number): bigint | undefined {
  if (at < 0 || at + size > bytes.length) return undefined
  return size === 8
    ? bytes.readBigUInt64LE(at)
    : BigInt(
        `0x${Buffer.from(bytes.subarray(at, at + size))
          .reverse()
          .toString('hex')}`,
      )
}
