// All that differs between a stream of actions and one of deltas.

import type { Range } from '../../runtime/ranges.js'
import { name } from '../api/parameters.js'
import type { Schema } from '../api/schema.js'
import type { Stored, StoredEntry } from '../api/stored.js'
import { ACTION_FIELDS, type ActionRow, TRACED_ACTION, tracedAction } from '../history/action.js'
import { DERIVED_FIELDS } from '../history/action-data.js'
import { type BlockOfRow, DELTA, deltaOf, ROW_FIELDS, type Row } from '../state/delta.js'
import { type Fields, type Reader, readName } from './request.js'

/** A GraphQL condition on the kind's relation. */
export type Where = Record<string, unknown>

/** The names that a request asks for, by their columns. One that is undefined stands for any. */
export type Names = Record<string, string | undefined>

export interface Kind {
  /** The `type` of its messages. */
  type: string
  relation: 'actions' | 'table_deltas'
  /** A subscription to `events` with one list, and the variable `where`. */
  events: string
  readNames(fields: Fields): Names
  /** Refuses unless the names are whitelisted. Returns the entries that store them. */
  require(stored: Stored, names: Names, blocks: Range): StoredEntry[]
  /** A row as clients get it. */
  shape(row: never): Fields
  /** For filters: the fields of that shape, and where it has the data and the action's or table's name. */
  fields: string[]
  data: string[]
  name: { path: string[]; column: string }
  /** The fields that are columns as they are. */
  columns: Map<string, string>
  /** The keys of the data that may be shown otherwise than they are stored. */
  derived: string[]
  examples: string
}

const NAME = name('')
/** A scope is any 64 bits, so it may also be no account's name. */
const SCOPE: Reader<string> = {
  expects: 'a scope, formatted as a name',
  parse: (given) => (/^[a-z1-5.]{1,13}$/.test(given) ? given : undefined),
}

const fieldsOf = ({ properties }: Schema): string[] => Object.keys(properties ?? {})

/** Clients mix up `contract` and `code`, and to ignore one would send them every contract. */
const readContract = (fields: Fields, key: string, other: string): string | undefined =>
  readName(key, fields[key], NAME) ?? readName(other, fields[other], NAME)

export const ACTIONS: Kind = {
  type: 'action_trace',
  relation: 'actions',
  events: `subscription HyperionActionStream($where: actions_bool_exp!) {
    events(actions: $where, table_deltas: {_or: []}) { actions { ${ACTION_FIELDS} } }
  }`,
  readNames: (fields) => ({
    contract: readContract(fields, 'contract', 'code'),
    action: readName('action', fields.action, NAME),
    account: readName('account', fields.account, NAME),
  }),
  require: (stored, names, blocks) => stored.requireActions({ ...names, blocks }),
  shape: (row: ActionRow) => tracedAction(row),
  fields: fieldsOf(TRACED_ACTION),
  data: ['act', 'data'],
  name: { path: ['act', 'name'], column: 'action' },
  columns: new Map(Object.entries({ 'act.account': 'contract', 'act.name': 'action', trx_id: 'transaction_id' })),
  derived: DERIVED_FIELDS.map((field) => field.name),
  examples: '@transfer.to or act.data.to',
}

export const DELTAS: Kind = {
  type: 'delta_trace',
  relation: 'table_deltas',
  events: `subscription HyperionDeltaStream($where: table_deltas_bool_exp!) {
    events(actions: {_or: []}, table_deltas: $where) {
      table_deltas { ${ROW_FIELDS} present block { block_id timestamp } }
    }
  }`,
  readNames: (fields) => ({
    contract: readContract(fields, 'code', 'contract'),
    table: readName('table', fields.table, NAME),
    scope: readName('scope', fields.scope, SCOPE),
    payer: readName('payer', fields.payer, NAME),
  }),
  require: (stored, names, blocks) => stored.requireDeltas({ ...names, blocks }),
  shape(row: Row & { present: boolean; block: BlockOfRow | null }) {
    const delta = deltaOf(row, row.block)
    return { '@timestamp': delta.timestamp, ...delta }
  },
  fields: ['@timestamp', ...fieldsOf(DELTA)],
  data: ['data'],
  name: { path: ['table'], column: 'table' },
  columns: new Map(Object.entries({ code: 'contract', table: 'table', scope: 'scope' })),
  derived: ['amount', 'symbol'],
  examples: 'data.owner or @accounts.amount',
}
