import type { AbiDefinition } from '../antelope/abi.js'
import { AbiTypes } from '../antelope/abi-types.js'
import type { TableMapping } from './mapping.js'

const KEY_TYPES: Record<string, string> = {
  asset: 'asset_symbol',
  symbol: 'symbol',
  extended_asset: 'extended_asset_symbol',
}
const PLAIN_KEYS = ['uint64', 'uint32', 'name', 'symbol_code']

/** A guess at each table's label: by custom, a row's first field is its key. Other tables keep their row_key. */
export function starterMapping(abi: AbiDefinition): TableMapping[] {
  const types = new AbiTypes(abi)
  return [...new Map(abi.tables?.map(({ name, type }) => [name, type]))].flatMap(([table, type]): TableMapping[] => {
    const row = types.get(type)
    const first = row.kind === 'struct' ? row.fields[0] : undefined
    const key = first && types.get(first.type)
    if (!table || !first || !key || !('name' in key) || !/^\w+$/.test(first.name)) return []
    if (Object.hasOwn(KEY_TYPES, key.name))
      return [{ table, table_key: first.name, computed_key_type: KEY_TYPES[key.name] }]
    return PLAIN_KEYS.includes(key.name) ? [{ table, table_key: first.name }] : []
  })
}
