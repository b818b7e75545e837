import type { Mapping, TableMapping } from './mapping.js'

/** Formats a decoded row's primary_key. */
export type Labeller = (data: unknown, rowKey: bigint) => string

/** Undefined if the label is just the row's key. So it also is for a row that lacks a field which the mapping names. */
export function labellerFor(mapping: Mapping | undefined, table: string): Labeller | undefined {
  const found = mapping?.tables.find((one) => one.table === table)
  const template = found && templateOf(found)
  if (!template) return undefined
  const parts = template.split(/\{([^{}]+)\}/).map((part, index) => (index % 2 === 0 ? () => part : fieldOf(part)))
  return (data, rowKey) => {
    const texts = parts.map((part) => part(data))
    return texts.includes(undefined) ? rowKey.toString() : texts.join('')
  }
}

/** All that a mapping's labels depend on: the template of each table that has one. */
export const labelTemplates = (mapping: Mapping | undefined): Record<string, string | undefined> =>
  Object.fromEntries(
    mapping?.tables.map((one) => [one.table, templateOf(one)]).filter(([, template]) => template) ?? [],
  )

function templateOf({
  table,
  table_type,
  table_key,
  computed_key_type,
  key_template,
}: TableMapping): string | undefined {
  if (key_template) return key_template
  if (table_type === 'singleton') return 'singleton'
  // ChainGraph has these two in its code, and its files rely on them.
  if (computed_key_type === 'proposal_creator_id') return 'proposal_{creator}_{proposal_id}'
  if (computed_key_type === 'extended_asset_symbol' && table === 'stablev2') return 'balance_{balance.quantity|symbol}'
  return table_key && `{${table_key}${computed_key_type ? '|symbol' : ''}}`
}

function fieldOf(expression: string): (data: unknown) => string | undefined {
  const [path = '', filter] = expression.split('|')
  const steps = path.trim().split('.')
  return (data) => (filter ? symbolCode : asText)(steps.reduce(member, data))
}

const member = (value: unknown, key: string): unknown =>
  typeof value === 'object' && value !== null && Object.hasOwn(value, key)
    ? (value as Record<string, unknown>)[key]
    : undefined

/** Of an asset, a symbol or a symbol code, plain or extended. */
function symbolCode(value: unknown): string | undefined {
  const symbol = member(value, 'quantity') ?? member(value, 'sym') ?? member(value, 'symbol') ?? value
  return typeof symbol === 'string' ? symbol.replace(/^[^ ,]*[ ,]/, '') : undefined
}

function asText(value: unknown): string | undefined {
  if (value === undefined || value === null) return undefined
  // jsonb reorders keys, and a label must be the same from stored data as from decoded.
  const sorted = (_: string, inner: unknown): unknown =>
    inner?.constructor === Object
      ? Object.fromEntries(Object.entries(inner as object).sort(([a], [b]) => (a < b ? -1 : 1)))
      : inner
  return typeof value === 'object' ? JSON.stringify(value, sorted) : String(value)
}
