import { nameToBigInt } from '../antelope/name.js'
import type { RpcCall } from './rpc-client.js'

export interface NodeRow {
  key: bigint
  payer: string
  bytes: Buffer
}

/** Every row from the key asked for up to `next`, or to the end of the scope. */
export interface RowPage {
  rows: NodeRow[]
  next?: bigint
}

type Unkeyed = Omit<NodeRow, 'key'>
/** How a row's key may follow from its bytes. */
type KeyRule = (bytes: Buffer) => bigint | undefined

const LAST_KEY = 2n ** 64n - 1n
const PROVEN_A_PAGE = 8
const ROWS_ONE_BY_ONE = 64
const SEARCHED_BYTES = 128
const MOST_RULES_TRIED = 4

/** The scopes in which a table has rows, from `from` on. A page may be empty and not the last. */
export async function readScopes(
  call: RpcCall,
  { contract, table, from, limit }: { contract: string; table: string; from: bigint; limit: number },
): Promise<{ scopes: bigint[]; next?: bigint }> {
  // A bound is tried as a number before a name, so a name of digits would be misread.
  const body = { code: contract, table, lower_bound: from.toString(), limit }
  const { rows, more } = await call<{ rows: { scope: string; table: string }[]; more: string }>(
    'get_table_by_scope',
    body,
  )
  const scopes = rows.filter((row) => row.table === table).map(({ scope }) => nameToBigInt(scope))
  const after = (scopes.at(-1) ?? from) + 1n
  // The empty scope is spelt just like the end.
  const named = more ? nameToBigInt(more) : after === 1n ? after : undefined
  const next = named !== undefined && named < after ? after : named
  return next === undefined || next > LAST_KEY ? { scopes } : { scopes, next }
}

/**
 * Reads a table's rows with their keys, which the node does not return. It finds where the key stands in a row's bytes,
 * and holds each page to that: the keys must rise, and the node must have the same rows under a sample of them, the first
 * and last included. Where that fails, it asks for each key and each row by itself.
 */
export class TableReader {
  private rule: KeyRule | undefined

  constructor(private readonly options: { contract: string; table: string; pageLimit: number }) {}

  async readRows(call: RpcCall, scope: bigint, from: bigint): Promise<RowPage> {
    const { contract, table, pageLimit } = this.options
    const query = new ScopeQuery(call, {
      code: contract,
      table,
      scope: scope.toString(),
      json: false,
      show_payer: true,
    })
    const { rows, nextKey } = await query.page(from, pageLimit)
    if (!rows[0]) return nextKey === undefined ? { rows: [] } : this.readOneByOne(query, from)
    const tried = async (rule: KeyRule): Promise<RowPage | undefined> => {
      const keyed = applyRule(rule, rows, from, nextKey)
      if (!keyed || !(await query.confirms(keyed))) return undefined
      this.rule = rule
      // Under a time limit, next_key names the last row returned, so it is not used to go on.
      const last = (keyed.at(-1) as NodeRow).key
      return nextKey === undefined || last === LAST_KEY ? { rows: keyed } : { rows: keyed, next: last + 1n }
    }
    const byKnownRule = this.rule && (await tried(this.rule))
    if (byKnownRule) return byKnownRule
    const firstKey = await query.keyFrom(from)
    const fitting =
      firstKey === undefined
        ? []
        : rulesGiving(firstKey, rows[0].bytes).filter((rule) => applyRule(rule, rows, from, nextKey))
    for (const rule of fitting.slice(0, MOST_RULES_TRIED)) {
      const page = await tried(rule)
      if (page) return page
    }
    return this.readOneByOne(query, from)
  }

  private async readOneByOne(query: ScopeQuery, from: bigint): Promise<RowPage> {
    const rows: NodeRow[] = []
    let key = await query.keyFrom(from)
    for (let count = 0; key !== undefined && count < ROWS_ONE_BY_ONE; count++) {
      const [row, next]: [Unkeyed | undefined, bigint | undefined] = await Promise.all([
        query.rowAt(key),
        query.keyFrom(key + 1n),
      ])
      if (row) rows.push({ key, ...row })
      key = next
    }
    return key === undefined ? { rows } : { rows, next: key }
  }
}

class ScopeQuery {
  constructor(
    private readonly call: RpcCall,
    private readonly body: object,
  ) {}

  async page(from: bigint, limit: number, last?: bigint): Promise<{ rows: Unkeyed[]; nextKey: bigint | undefined }> {
    const bounds = { lower_bound: from.toString(), upper_bound: last?.toString(), limit }
    const answer = await this.call<{ rows: { data: string; payer: string }[]; more: boolean; next_key: string }>(
      'get_table_rows',
      { ...this.body, ...bounds },
    )
    const rows = answer.rows.map(({ data, payer }) => ({ payer, bytes: Buffer.from(data, 'hex') }))
    return { rows, nextKey: answer.more ? BigInt(answer.next_key) : undefined }
  }

  /** A page of no rows still names the next key. */
  async keyFrom(from: bigint): Promise<bigint | undefined> {
    return from > LAST_KEY ? undefined : (await this.page(from, 0)).nextKey
  }

  async rowAt(key: bigint): Promise<Unkeyed | undefined> {
    return (await this.page(key, 1, key)).rows[0]
  }

  async confirms(rows: NodeRow[]): Promise<boolean> {
    // Keys that rise by one have no room to be wrong between the first and the last.
    const isDense = (rows.at(-1)?.key ?? 0n) - (rows[0]?.key ?? 0n) === BigInt(rows.length - 1)
    const count = Math.min(rows.length, isDense ? 2 : PROVEN_A_PAGE)
    const sample = Array.from(
      { length: count },
      (_, index) => rows[Math.round((index * (rows.length - 1)) / Math.max(count - 1, 1))] as NodeRow,
    )
    const found = await Promise.all(sample.map(({ key }) => this.rowAt(key)))
    return sample.every(({ bytes }, index) => found[index]?.bytes.equals(bytes))
  }
}

function applyRule(rule: KeyRule, rows: Unkeyed[], from: bigint, nextKey = LAST_KEY): NodeRow[] | undefined {
  const keyed: NodeRow[] = []
  for (const row of rows) {
    const key = rule(row.bytes)
    if (key === undefined || key <= (keyed.at(-1)?.key ?? from - 1n) || key > nextKey) return undefined
    keyed.push({ key, ...row })
  }
  return keyed
}

/** An integer or name is 8, 4, 2 or 1 bytes of the row, and an asset's symbol code 7. A singleton's key is always the same. */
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
