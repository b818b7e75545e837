import { json, type Schema } from '../api/schema.js'
import { timeOf } from '../history/action.js'
import { balanceIn } from './balance.js'

/** A row of table_rows or table_deltas, as ROW_FIELDS reads it. */
export interface Row {
  contract: string
  table: string
  scope: string
  row_key: string
  payer: string | null
  block_num: number
  data: unknown
  raw: string | null
  decode_error: string | null
}

export interface BlockOfRow {
  block_id: string | null
  timestamp: string
}

export const ROW_FIELDS = 'contract table scope row_key payer block_num data raw decode_error'

const orNull = (schema: Schema): Schema => ({ ...schema, type: [schema.type as string, 'null'] })

export const DELTA = json.object({
  timestamp: orNull(json.string('The time of its block. Null for a row whose block is not stored.')),
  present: json.integer('1, or 0 for a delete, which carries the row as it last was.'),
  code: json.string(),
  scope: json.string(),
  table: json.string(),
  primary_key: json.string("The chain's own key, in decimal."),
  payer: json.string(),
  block_num: json.integer(),
  block_id: orNull(json.string()),
  data: json.anything('The row, or its bytes in hex if they cannot be decoded. A balance adds amount and symbol.'),
})

export const deltaOf = (row: Row & { present: boolean }, block: BlockOfRow | null | undefined) => ({
  timestamp: block ? timeOf(block.timestamp) : null,
  present: Number(row.present),
  code: row.contract,
  scope: row.scope,
  table: row.table,
  primary_key: row.row_key,
  payer: row.payer ?? '',
  block_num: row.block_num,
  block_id: block?.block_id ?? null,
  data: dataOf(row),
})

function dataOf({ table, data, raw, decode_error }: Row): unknown {
  if (decode_error) return raw?.toUpperCase() ?? ''
  const balance = table === 'accounts' ? balanceIn(data) : undefined
  return balance ? { ...(data as object), amount: balance.amount, symbol: balance.symbol } : data
}
