import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import type { Relation } from '../model/model.js'
import { comparison, given, rowsWhere } from './conditions.js'
import { pinnedValues } from './dependencies.js'
import { isDescending, type SortKey } from './ordering.js'
import { allOf, type Statement } from './statement.js'

const IN_CHAIN_ORDER = ['global_sequence', 'block_num', 'timestamp']

/** Whether, within a chain, the keys give the order of execution or its reverse. */
export function isExecutionOrder(keys: SortKey[]): boolean {
  const decisive = keys.slice(0, keys.findIndex(({ column }) => column?.name === 'global_sequence') + 1)
  return decisive.every(
    (key) => IN_CHAIN_ORDER.includes(key.column?.name ?? '') && isDescending(key) === isDescending(keys[0]),
  )
}

/**
 * Walks the account index for each chain and account, and stops when it has enough. A lateral join keeps the order of
 * its two sides, where an ORDER BY over both would read all of a busy account first. A limit that the planner cannot
 * see makes it choose the index.
 */
export function accountHistory(
  statement: Statement,
  relation: Relation,
  where: unknown,
  accounts: string[],
  descending: boolean,
  limit: string,
): string {
  const action = statement.alias()
  const direction = descending ? 'DESC' : 'ASC'
  // The walk itself holds the rows to the account, unless more is asked of it than one _eq or _in.
  const { account, ...others } = where as Arguments
  const rest =
    ['_eq', '_in'].includes(Object.keys(account ?? {}).join()) && given(account).length === 1 ? others : where
  const chains = pinnedValues(where, 'chain')
  return `SELECT DISTINCT ON (found.global_sequence, found.chain) found.*
    FROM public.chains c, unnest(${statement.list(TYPES.text, accounts)}) who, LATERAL (
      SELECT of_block.* FROM (
        SELECT * FROM internal.account_blocks b
        WHERE chain = c.chain_name AND account = who AND ${allOf(blockBounds(statement, where))}
        ORDER BY block_num ${direction} LIMIT (SELECT NULL::bigint)
      ) b, LATERAL (
        SELECT * FROM public.actions ${action}
        WHERE chain = b.chain AND block_num = b.block_num AND global_sequence = ANY (b.sequences)
          AND ${rowsWhere(statement, relation, action, rest)}
        ORDER BY global_sequence ${direction} OFFSET 0
      ) of_block LIMIT ${limit}
    ) found WHERE ${chains ? `c.chain_name = ANY (${statement.list(TYPES.text, [...chains])})` : 'true'}`
}

/**
 * Conditions on the walk's blocks that follow from `where`, so that a late page does not begin with all the pages
 * before it.
 */
function blockBounds(statement: Statement, where: unknown): string[] {
  const { block_num, transaction, global_sequence, timestamp, _and } = where as Arguments
  const onBlocks = [block_num, (transaction as Arguments | null)?.block_num].flatMap((operators) =>
    operators ? comparison(statement, TYPES.integer, 'b.block_num', operators) : [],
  )
  const rising = [
    ['actions', 'global_sequence', TYPES.sequence, global_sequence],
    ['blocks', '"timestamp"', TYPES.time, timestamp],
  ] as const
  const onRising = rising.flatMap(([table, column, type, operators]) =>
    given(operators).flatMap(([operator, value]) => {
      if (!/^_[lg]te?$/.test(operator)) return []
      const [bound, beyond, nearest] = operator.startsWith('_l') ? ['<=', '>', 'ASC'] : ['>=', '<', 'DESC']
      // No match lies past the block of the nearest row beyond the value.
      return `b.block_num ${bound} coalesce((
        SELECT block_num FROM public.${table}
        WHERE chain = c.chain_name AND ${column} ${beyond} ${statement.value(type, value)}
        ORDER BY ${column} ${nearest} LIMIT 1), ${bound === '<=' ? 2 ** 31 - 1 : 0})`
    }),
  )
  return [...onBlocks, ...onRising, ...((_and ?? []) as unknown[]).flatMap((one) => blockBounds(statement, one))]
}
