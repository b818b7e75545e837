import { Ranges } from '../../runtime/ranges.js'
import { TYPES } from '../model/column-types.js'
import type { Relation } from '../model/model.js'
import { comparison } from '../sql/conditions.js'
import { allOf, type Statement } from '../sql/statement.js'
import type { Reader } from './reader.js'
import type { Term } from './terms.js'

/** What some terms say of the contract of a row, and of the name of its action or table. */
export interface NameFilter {
  relation: Relation
  terms: Term[]
}

export interface StoredName {
  /** The contract and the name. */
  key: string[]
  /** The partitions that have it. */
  blocks: Ranges
}

const MOST_NAMES = 5000

export const nameColumnOf = ({ table }: Relation): string => (table === 'actions' ? 'action' : 'table')

/** Whether the filter can rule out a name. */
export const isSelective = ({ relation, terms }: NameFilter): boolean =>
  terms.some((term) =>
    term.kind === 'choice'
      ? term.branches.every(({ terms }) => isSelective({ relation, terms }))
      : term.kind === 'test' && ['contract', nameColumnOf(relation)].includes(term.name),
  )

function conditionOf(statement: Statement, { relation, terms }: NameFilter): string {
  return allOf(
    terms.flatMap((term) => {
      if (!isSelective({ relation, terms: [term] }) || term.kind === 'related') return []
      if (term.kind === 'test')
        return comparison(statement, TYPES.text, term.name === 'contract' ? 'contract' : 'name', {
          [term.operator]: term.value,
        })
      const branches = term.branches.map(({ terms }) => conditionOf(statement, { relation, terms }))
      return `(${branches.join(' OR ') || 'false'})`
    }),
  )
}

/** The names of a chain that pass the filter. Undefined if they are too many to be of use. */
export async function readNames(
  { query, newStatement }: Reader,
  chain: string,
  filter: NameFilter,
): Promise<StoredName[] | undefined> {
  const statement = newStatement()
  const names = await query<{ contract: string; name: string; blocks: string }>(
    `SELECT contract, name, blocks FROM internal.stored_names
     WHERE chain = ${statement.value(TYPES.text, chain)}
       AND relation = ${statement.value(TYPES.text, filter.relation.table)}
       AND ${conditionOf(statement, filter)} LIMIT ${MOST_NAMES + 1}`,
    statement.values,
  )
  if (names.length > MOST_NAMES) return undefined
  return names.map(({ contract, name, blocks }) => ({ key: [contract, name], blocks: Ranges.parse(blocks) }))
}
