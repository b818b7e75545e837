import { ContractAbi, decodeToValue } from '../../antelope/contract-abi.js'
import { symbolKey } from '../../antelope/symbol.js'
import { json } from '../api/schema.js'

export interface Balance {
  symbol: string
  precision: number
  /** As near as a float comes. */
  amount: number
  /** Exact, such as "1.5000 EOS". */
  quantity: string
}

export const BALANCE = {
  symbol: json.string(),
  precision: json.integer('The number of decimals.'),
  amount: json.number('A float, which may be rounded.'),
  quantity: json.string('The exact balance, such as 1.5000 EOS.'),
}

/** A row of a table called `accounts`. */
export interface AccountsRow {
  row_key: string
  data: unknown
  raw?: string | null
  decode_error?: string | null
}

const ASSET_BYTES = 16
const decodeAsset = ContractAbi.fromDefinition({ version: '' }).type('asset')

/** The asset in the field `balance`, if there is one. */
export function balanceIn(data: unknown): Balance | undefined {
  const quantity = (data as { balance?: unknown } | null)?.balance
  if (typeof quantity !== 'string') return undefined
  const [, amount, fraction = '', symbol] = /^(-?\d+(?:\.(\d+))?) ([A-Z]{1,7})$/.exec(quantity) ?? []
  return symbol ? { symbol, precision: fraction.length, amount: Number(amount), quantity } : undefined
}

/**
 * What the owner of the row's scope holds. Exchanges and games have tables called `accounts` too, so a row counts only
 * if its key is its symbol, as a token's is. Some tokens leave the table out of their ABI, and are read from the bytes.
 */
export function tokenBalanceIn({ row_key, data, raw, decode_error }: AccountsRow): Balance | undefined {
  const bytes = Buffer.from(raw ?? '', 'hex').subarray(0, ASSET_BYTES)
  const balance = balanceIn(decode_error ? { balance: decodeToValue(decodeAsset, bytes) } : data)
  if (!balance) return undefined
  const code = symbolKey(balance.symbol)
  return [code, (code << 8n) | BigInt(balance.precision)].includes(BigInt(row_key)) ? balance : undefined
}
