import { type Member, memberOf } from '../../graphql/model/model.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Context } from '../api/context.js'
import { isRefusedAs } from './loaded.js'

/**
 * The typed root field of a table, if its ABI has all these paths. Only a typed field can be sorted by Postgres, and a
 * contract has typed fields only if an entry names it.
 */
export function sortableField(context: Context, contract: string, table: string, paths: string[]): string | undefined {
  const relation = context.typedTable(contract, table)
  const has = (holder: { members: Member[] }, [step = '', ...rest]: string[]): boolean => {
    const member = memberOf(holder, step)
    return member?.kind === 'struct' && rest.length > 0 ? has(member, rest) : member !== undefined && rest.length === 0
  }
  return relation && paths.every((path) => has(relation, ['data', ...path.split('.')])) ? relation.name : undefined
}

/** Reads rows that are to be sorted in memory. `remedy` says what it takes when they are more than MAX_RESULT_ROWS. */
export async function readUnsorted<Row>(
  context: Context,
  fields: string,
  where: object,
  remedy: string,
): Promise<Row[]> {
  const query = `query HyperionUnsorted($where: table_rows_bool_exp!) { table_rows(where: $where) { ${fields} } }`
  try {
    return (await context.ask<{ table_rows: Row[] }>(query, { where })).table_rows
  } catch (error) {
    if (!isRefusedAs(error, 'row-limit-exceeded')) throw error
    throw new Refusal('not-whitelisted', `there are too many rows to sort without an index: ${remedy}`)
  }
}

/** Breaks ties as the index of a typed field does when it is read backwards. */
export const lastNameFirst = (a: string, b: string): number => Number(a < b) - Number(a > b)
