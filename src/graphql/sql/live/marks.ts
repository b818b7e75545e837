// A kept list gets its rows from Postgres as one text of JSON. Each row there begins with a mark, a field that no
// client can ask for, which says where the row lies and how it sorts. The marks are cut out. Nothing is parsed.

import { type ColumnType, TYPES } from '../../model/column-types.js'
import type { Column, Relation } from '../../model/model.js'
import type { Selected } from '../../query-tree.js'
import type { SortKey } from '../ordering.js'

export interface MarkedRow {
  json: string
  chain: string
  block: number
  /** Tells the rows of table_rows apart. */
  id: string
  /** Decimal numbers, or texts in hex, which compare as their bytes do. */
  keys: (string | null)[]
}

const NAME = '#'
/** Postgres puts a space after the colon in stored JSON, and escapes the quotes in a text. So no data looks like it. */
const MARK = /,?\{"#":"([^"]*)",?/
const NUMBERS = ['integer', 'bigint', 'numeric']

const hex = (text: string): string => `encode(convert_to(${text}, 'UTF8'), 'hex')`

export const rowId = (row: string): string =>
  hex(`concat_ws(' ', ${row}.chain, ${row}.contract, ${row}."table", ${row}.scope, ${row}.row_key)`)

/** How values of a type can be compared outside Postgres, if they can. */
export function comparedAs(type: ColumnType | undefined): 'number' | 'time' | 'text' | undefined {
  if (!type || type.sortsByLocale) return undefined
  if (NUMBERS.includes(type.sql)) return 'number'
  return type.sql === 'timestamptz' ? 'time' : type.sql === 'text' ? 'text' : undefined
}

function keyText({ sql, type }: SortKey): string {
  const kind = comparedAs(type)
  const value = kind === 'text' ? hex(sql) : kind === 'time' ? `extract(epoch FROM ${sql})` : sql
  return `coalesce((${value})::text, 'null')`
}

/** The relation with the mark as one more column. `keysOf` gives the keys to put in it. */
export function withMark(relation: Relation, keysOf: (row: string) => SortKey[]): Relation {
  const mark: Column = {
    kind: 'column',
    name: NAME,
    description: '',
    type: TYPES.text,
    nullable: false,
    sql(row) {
      const id = relation.table === 'table_rows' ? rowId(row) : `''`
      return `concat_ws(' ', ${[hex(`${row}.chain`), `${row}.block_num`, id, ...keysOf(row).map(keyText)].join(', ')})`
    },
  }
  return { ...relation, members: [...relation.members, mark] }
}

/** To be selected first. */
export const MARK_FIELD: Selected = { alias: NAME, name: NAME, owner: '', args: {}, children: [] }

export function splitRows(list: string): MarkedRow[] {
  const [, ...pieces] = list.slice(1, -1).split(MARK)
  return Array.from({ length: pieces.length / 2 }, (_, index) => {
    const [chain = '', block, id = '', ...keys] = (pieces[2 * index] as string).split(' ')
    return {
      json: `{${pieces[2 * index + 1]}`,
      chain: Buffer.from(chain, 'hex').toString(),
      block: Number(block),
      id,
      keys: keys.map((key) => (key === 'null' ? null : key)),
    }
  })
}
