// Hyperion spells the data of a few actions in its own way. One table says how, so that an answer and a filter on it
// cannot disagree.

export const SYSTEM = 'eosio'
/** In a syntax that JavaScript and Postgres share. */
export const AMOUNT = '-?[0-9]+(?:[.][0-9]+)?'
export const SYMBOL = '[A-Z]{1,7}'

/** A field that is made from others. */
export interface DerivedField {
  /** Undefined: any. */
  contract?: string
  action: string
  name: string
  /** The amount or the symbol of the first that is an asset, the sum of their amounts, or the first, renamed. */
  kind: 'amount' | 'symbol' | 'sum' | 'renamed'
  from: string[]
}

const stakes = (action: string, from: string[]): DerivedField[] => [
  ...from.map((name): DerivedField => ({ contract: SYSTEM, action, name, kind: 'amount', from: [name] })),
  { contract: SYSTEM, action, name: 'amount', kind: 'sum', from },
]

export const DERIVED_FIELDS: DerivedField[] = [
  { action: 'transfer', name: 'amount', kind: 'amount', from: ['quantity', 'value'] },
  { action: 'transfer', name: 'symbol', kind: 'symbol', from: ['quantity', 'value'] },
  { contract: SYSTEM, action: 'buyram', name: 'quant', kind: 'amount', from: ['quant'] },
  ...stakes('delegatebw', ['stake_net_quantity', 'stake_cpu_quantity']),
  ...stakes('undelegatebw', ['unstake_net_quantity', 'unstake_cpu_quantity']),
  { contract: SYSTEM, action: 'newaccount', name: 'newact', kind: 'renamed', from: ['name'] },
]

const ASSET = new RegExp(`^(${AMOUNT}) (${SYMBOL})$`)
const [LONGEST_TEXT, KEPT_START] = [256, 32]

type Struct = Record<string, unknown>

const isStruct = (value: unknown): value is Struct =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

/** An action's decoded data, as Hyperion gives it. */
export function shownData(contract: string, action: string, data: unknown): unknown {
  if (!isStruct(data)) return data
  const shown = { ...data }
  for (const field of DERIVED_FIELDS) {
    const value = field.action === action && (field.contract ?? contract) === contract ? derive(field, data) : undefined
    if (value === undefined) continue
    if (field.kind === 'renamed') for (const name of field.from) delete shown[name]
    shown[field.name] = value
  }
  if (contract === SYSTEM && action === 'updateauth' && isStruct(data.auth))
    shown.auth = Object.fromEntries(
      Object.entries(data.auth).filter(([, one]) => !Array.isArray(one) || one.length > 0),
    )
  return shown
}

function derive({ kind, from }: DerivedField, data: Struct): unknown {
  const values = from.map((name) => data[name])
  if (kind === 'renamed') return values[0]
  const assets = values.flatMap((value) => {
    const [, amount, symbol] = (typeof value === 'string' && ASSET.exec(value)) || []
    return amount ? { amount, symbol } : []
  })
  if (!assets[0]) return undefined
  if (kind !== 'sum') return kind === 'symbol' ? assets[0].symbol : Number(assets[0].amount)
  // As floats, 0.1 and 0.2 would not make 0.3.
  const decimalsOf = (amount: string): number => amount.split('.')[1]?.length ?? 0
  const decimals = Math.max(...assets.map(({ amount }) => decimalsOf(amount)))
  const units = assets.map(({ amount }) => BigInt(amount.replace('.', '') + '0'.repeat(decimals - decimalsOf(amount))))
  return Number(`${units.reduce((sum, one) => sum + one)}e-${decimals}`)
}

/** For `noBinary`. */
export function withoutLongTexts(data: unknown): unknown {
  const cut = (value: unknown): unknown =>
    typeof value === 'string' && value.length > LONGEST_TEXT
      ? `${[...value.slice(0, 2 * KEPT_START)].slice(0, KEPT_START).join('')}...`
      : value
  return isStruct(data) ? Object.fromEntries(Object.entries(data).map(([name, one]) => [name, cut(one)])) : cut(data)
}
