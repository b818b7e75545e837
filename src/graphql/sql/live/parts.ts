// The part of a live query's result that lies in some blocks.
//
// For the few blocks of a commit at the head, one statement serves many queries. It reads the blocks' rows once, by
// block, and tests each query's filter on that copy. So it needs no index for the values that it hides from Postgres.
// Its bounds are values that Postgres does see, so it plans and locks only their partition.

import type { Query } from '../../../postgres/read-pool.js'
import { Ranges } from '../../../runtime/ranges.js'
import type { ChainBlocks } from '../../../store/changes/positions.js'
import { readHistory } from '../../../store/shards/on-shards.js'
import type { Arguments } from '../../arguments.js'
import { TYPES } from '../../model/column-types.js'
import { HISTORY, type Relation, type Relationship, sourceOf, staysInBlock } from '../../model/model.js'
import type { Selected } from '../../query-tree.js'
import { alsoWhere } from '../chain-filter.js'
import { rowsWhere } from '../conditions.js'
import { type Dependency, involvedAccounts } from '../dependencies.js'
import { type CompiledField, compileField, statementFor } from '../root-fields.js'
import { Statement } from '../statement.js'
import { rowId } from './marks.js'

/** A field, compiled to be read for some blocks. */
export interface PartField {
  /** For a few blocks, with others of the same shape. */
  shared: CompiledField
  /** The expression of `shared` and its table, which the expression does not name. */
  shape: string
  /** The relation that `shared` reads. */
  relation: Relation
  /** For any number of blocks of history, by the planner. */
  within(blocks: ChainBlocks): CompiledField
}

/** Beyond this many blocks, the planner's indexes cost less than a look at every row. */
const FEW_BLOCKS = 16

export const areFew = ({ first, last }: ChainBlocks): boolean => last - first < FEW_BLOCKS

/** Whether only a commit to a row's block can change what a field makes of it. History's relationships stay there. */
export function goesByBlocks(relation: Relation, dependencies: Dependency[]): boolean {
  // Omissions change seldom, and in no commit of blocks.
  const tables = [...(relation.table === 'table_rows' ? ['table_rows'] : HISTORY), 'omissions']
  return dependencies.every(({ table }) => tables.includes(table))
}

export const IN_BLOCKS = 'chain = $1::text AND block_num BETWEEN $2::integer AND $3::integer'

/** A statement whose first three values, a chain and the bounds of some blocks, are filled in for each run. */
export class BlocksStatement extends Statement {
  constructor({ model, mostRows }: Statement) {
    super(model, mostRows)
    for (const type of ['text', 'integer', 'integer']) this.parameter(type, null)
  }

  override join(relationship: Relationship, row: string, target: string): string {
    const bounds = `${target}.block_num BETWEEN $2::integer AND $3::integer`
    return [super.join(relationship, row, target), ...(staysInBlock(relationship) ? [bounds] : [])].join(' AND ')
  }
}

export const withBlocks = <Value>(
  { chain, first, last }: ChainBlocks,
  values: Value[],
): (Value | string | number)[] => [chain, first, last, ...values.slice(3)]

/**
 * All the rows of some blocks, by default those of a BlocksStatement. For table_rows, the versions written there.
 * No filter is pushed into it, so it always goes by block.
 */
export const rowsOfBlocks = (relation: Relation, inBlocks = IN_BLOCKS, columns = '*'): string =>
  relation.table === 'table_rows'
    ? `SELECT ${columns} FROM public.table_deltas WHERE ${inBlocks} AND present OFFSET 0`
    : `SELECT ${columns} FROM ${sourceOf(relation)} WHERE ${inBlocks} OFFSET 0`

export const isIn = ({ chain, first, last }: ChainBlocks): Arguments => ({
  chain: { _eq: chain },
  block_num: { _gte: first, _lte: last },
})

export function compilePart(
  blank: Statement,
  kind: 'list' | 'aggregate',
  relation: Relation,
  field: Selected,
): PartField {
  const rows = (statement: Statement): string => {
    const row = statement.alias()
    const filter = rowsWhere(statement, relation, row, field.args.where)
    const accounts = involvedAccounts(field.args.where)
    if (!accounts || relation.table !== 'actions') return `SELECT * FROM committed ${row} WHERE ${filter}`
    // Most accounts are in no given block, which the account index tells with no look at the actions.
    const involved = `FROM involved WHERE account = ANY (${statement.list(TYPES.text, [...accounts])})`
    return `SELECT * FROM committed ${row} WHERE EXISTS (SELECT ${involved})
      AND CASE WHEN ${row}.global_sequence = ANY (ARRAY(SELECT unnest(sequences) ${involved})) THEN ${filter} END`
  }
  const shared = compileField(new BlocksStatement(blank), kind, relation, field, undefined, { rows })
  return {
    shared,
    shape: `${relation.table} ${shared.expression}`,
    relation,
    within: (blocks) => compileField(blank.another(), kind, relation, alsoWhere(field, isIn(blocks)), undefined),
  }
}

/** A few blocks, in the parts that `readSharedPart` can read: those that lie in one shard. */
export const sharedParts = ({ isSharded }: Query, { chain, first, last }: ChainBlocks): ChainBlocks[] =>
  isSharded && areFew({ chain, first, last })
    ? Array.from({ length: last - first + 1 }, (_, index) => ({ chain, first: first + index, last: first + index }))
    : [{ chain, first, last }]

/** The JSON of each field for the blocks. The fields must have the same shape. */
export async function readSharedPart(query: Query, fields: PartField[], blocks: ChainBlocks): Promise<string[]> {
  const { text, values } = statementFor(fields.map(({ shared }) => shared))
  const { relation, shared } = fields[0] as PartField
  // Some columns of an action are dear to put together.
  const columns = relation.members.flatMap(({ name }) =>
    /^\w+$/.test(name) && shared.expression.includes(name) ? `"${name}"` : [],
  )
  const rows = await readHistory<{ json: string }>(query, {
    select: `WITH committed AS MATERIALIZED (${rowsOfBlocks(relation, IN_BLOCKS, columns.join())})
     ${shared.expression.includes('FROM involved') ? `, involved AS MATERIALIZED (${INVOLVED})` : ''} ${text}`,
    values: withBlocks(blocks, values),
    columns: 'json text',
    blocks: Ranges.of([blocks]),
  })
  return rows.map(({ json }) => json)
}

const INVOLVED = `SELECT account, sequences FROM internal.account_blocks WHERE ${IN_BLOCKS}`

/** The ids of the rows of table_rows that have a delta in the blocks. */
export async function readChangedRows(query: Query, blocks: ChainBlocks): Promise<Set<string>> {
  const rows = await readHistory<{ id: string }>(query, {
    select: `SELECT ${rowId('d')} AS id FROM public.table_deltas d WHERE ${IN_BLOCKS}`,
    values: withBlocks(blocks, []),
    columns: 'id text',
    blocks: Ranges.of([blocks]),
  })
  return new Set(rows.map(({ id }) => id))
}
