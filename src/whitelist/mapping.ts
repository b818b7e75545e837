import { resolve } from 'node:path'
import { type AbiDefinition, parseAbi } from '../antelope/abi.js'
import { packAbi } from '../antelope/encoder.js'
import { messageOf } from '../runtime/errors.js'
import { nearest } from '../runtime/suggestions.js'
import { readTextFile } from '../runtime/text-files.js'
import type { Field } from './field.js'

/** In the format of the file, in which it is also stored. */
export interface TableMapping {
  table: string
  table_type?: string
  table_key?: string
  computed_key_type?: string
  key_template?: string
  /** Paths into the data, such as balance.amount. */
  indexes?: string[]
}

export interface ActionMapping {
  action: string
  indexes: string[]
}

/** A place in the data of a contract's table or action that is to have an index. */
export interface IndexedField {
  contract: string
  kind: 'table' | 'action'
  name: string
  path: string
}

export interface Mapping {
  chain: string
  contract: string
  type: string | null
  tables: TableMapping[]
  actions: ActionMapping[]
  abi: unknown
  abiOverrides: { first_block: number; last_block: number; abi: AbiDefinition }[]
}

export type OnPath = (path: string) => void

const KEY_TYPES = ['asset_symbol', 'symbol', 'extended_asset_symbol', 'proposal_creator_id']
const LAST_BLOCK = 2 ** 31 - 2

/** `folder` is where the files of its ABI overrides are looked for. */
export function readMapping(document: Field, folder: string, onPath: OnPath = () => {}): Mapping {
  const fields = document.keys(
    'chain',
    'contract',
    'type',
    'tables',
    'abi',
    'abi_overrides',
    'actions',
    'computed_fields',
  )
  const tables: TableMapping[] = []
  for (const item of fields.tables.list()) {
    const table = readTable(item)
    if (tables.some((other) => other.table === table.table))
      item.fail(`the table ${table.table} is mapped twice: keep one`)
    tables.push(table)
  }
  const abiOverrides: Mapping['abiOverrides'] = []
  for (const item of fields.abi_overrides.list()) {
    const keys = item.keys('first_block', 'last_block', 'file')
    const [first_block, last_block] = [
      keys.first_block.optional()?.block() ?? 1,
      keys.last_block.optional()?.block() ?? LAST_BLOCK,
    ]
    if (last_block < first_block) item.fail('last_block is under first_block: swap them')
    if (abiOverrides.some((other) => other.first_block <= last_block && first_block <= other.last_block))
      item.fail('this override overlaps an earlier one: give each block one ABI')
    abiOverrides.push({ first_block, last_block, abi: readAbiFile(keys.file, folder, onPath) })
  }
  return {
    chain: fields.chain.chain(),
    contract: fields.contract.name(),
    type: fields.type.optional()?.text() ?? null,
    tables,
    actions: readActions(fields.actions),
    abi: fields.abi.optional()?.value ?? null,
    abiOverrides,
  }
}

export const indexedFields = ({ contract, tables, actions }: Mapping): IndexedField[] =>
  [
    ...tables.map(({ table, indexes = [] }) => ({ kind: 'table' as const, name: table, indexes })),
    ...actions.map(({ action, indexes }) => ({ kind: 'action' as const, name: action, indexes })),
  ].flatMap(({ kind, name, indexes }) => indexes.map((path) => ({ contract, kind, name, path })))

const readPaths = (paths: Field): string[] =>
  paths.list().map((path) => path.matching(/^[^.]+(\.[^.]+)*$/, 'a path into the data, such as balance.amount'))

/** ChainGraph's files list actions too, to no effect. So only an item that asks for indexes is read. */
function readActions(list: Field): ActionMapping[] {
  const actions: ActionMapping[] = []
  for (const item of list.list()) {
    if (!item.isMap || !Object.keys(item.value as object).some((key) => nearest(key, ['indexes'], 2))) continue
    const keys = item.keys('action', 'indexes')
    const action = keys.action.name()
    if (actions.some((other) => other.action === action)) item.fail(`the action ${action} is mapped twice: keep one`)
    actions.push({ action, indexes: readPaths(keys.indexes) })
  }
  return actions
}

function readTable(item: Field): TableMapping {
  const keys = item.keys(
    'table',
    'table_key',
    'table_type',
    'computed_key_type',
    'key_template',
    'indexes',
    'computed_fields',
    'scopes',
  )
  const indexes = readPaths(keys.indexes)
  const table = {
    table: keys.table.name(),
    table_type: keys.table_type.optional()?.matching(/^(singleton|multi_index)$/, 'singleton or multi_index'),
    table_key: keys.table_key.optional()?.text(),
    computed_key_type: keys.computed_key_type
      .optional()
      ?.matching(new RegExp(`^(${KEY_TYPES.join('|')})$`), `one of ${KEY_TYPES.join(', ')}`),
    key_template: keys.key_template
      .optional()
      ?.matching(/^([^{}]|\{[^{}|]+(\|symbol)?\})+$/, 'text with fields such as {owner} or {balance|symbol}'),
    indexes: indexes.length > 0 ? indexes : undefined,
  }
  if (table.computed_key_type?.endsWith('symbol') && !table.table_key)
    item.fail(`${table.computed_key_type} needs a table_key: name the field`)
  return table
}

function readAbiFile(file: Field, folder: string, onPath: OnPath): AbiDefinition {
  const path = resolve(folder, file.text())
  onPath(path)
  try {
    const json = JSON.parse(readTextFile(path))
    // What get_abi answers is taken too. Packing it checks its shape, and drops what is no part of an ABI.
    const definition = json.abi ?? json
    if (!Array.isArray(definition.structs)) throw new Error('it has no structs')
    return parseAbi(packAbi({ version: 'eosio::abi/1.2', ...definition }))
  } catch (error) {
    return file.fail(`${file.text()} must be an ABI in JSON: ${messageOf(error)}`)
  }
}
