import { equalTo, required, type Term, type Test } from '../terms.js'
import { directionOf, FENCE, indexPath, inPartition, type Path } from './index-path.js'

/** Up to this many of a block's actions are looked up one by one. More are read in one sweep. */
const FEW_IN_A_BLOCK = 8

/** The account index holds each action under its contract, its receiver, its actors and those that it notified. */
export function accountPaths(terms: Term[]): Path[] {
  return required(terms, accountsIn)
    .sort((a, b) => a.length - b.length)
    .slice(0, 4)
    .map((accounts) => accountPath([...new Set(accounts)]))
}

function accountsIn(test: Test): string[][] {
  const { name, operator, value } = test
  if (name === 'account' || name === 'receiver') return equalTo(test) ? [equalTo(test) as string[]] : []
  if (!['_contains', '_eq'].includes(operator) || !Array.isArray(value)) return []
  const names = name === 'notified' ? value : name === 'authorization' ? value.map((level) => level?.actor) : []
  // Postgres's own format of a whole array, "{alice,bob}", is allowed in the place of a name.
  return names.filter((one) => typeof one === 'string' && !one.startsWith('{')).map((one) => [one])
}

function accountPath(accounts: string[]): Path {
  const blocks = indexPath({
    table: 'internal.account_blocks',
    columns: [{ sql: (row) => `${row}.account`, type: 'text', values: accounts }],
    position: 'block_num',
  })
  return {
    ...blocks,
    isPlain: false,
    entries(scan, key) {
      const block = scan.statement.alias()
      return `SELECT block_num, unnest(sequences) FROM (${blocks.rows(scan, key)}) ${block}`
    },
    // A lateral join keeps the order of its two sides, where an ORDER BY over both would read all of them first.
    rows(scan, key) {
      const [block, action, found] = [scan.statement.alias(), scan.statement.alias(), scan.statement.alias()]
      const actions = (condition: string): string => `(
        SELECT * FROM public.actions ${action} WHERE ${inPartition(scan, action)} AND ${condition}
        ORDER BY global_sequence ${directionOf(scan)} ${FENCE})`
      const sequences = `${block}.sequences`
      const end = (which: string): string => `(SELECT ${which}(one) FROM unnest(${sequences}) one)`
      return `SELECT ${found}.* FROM (${blocks.rows(scan, key)}) ${block}, LATERAL (
        ${actions(`cardinality(${sequences}) <= ${FEW_IN_A_BLOCK} AND global_sequence = ANY (${sequences})`)}
        UNION ALL
        ${actions(`cardinality(${sequences}) > ${FEW_IN_A_BLOCK}
          AND global_sequence BETWEEN ${end('min')} AND ${end('max')} AND global_sequence + 0 = ANY (${sequences})`)}
      ) ${found} OFFSET 0`
    },
  }
}
