import { nameBits, RECEIVED_BIT } from '../../../store/history/name-bits.js'
import { FENCE } from '../../sql/statement.js'
import { equalTo, pinned, required, type Term, type Test } from '../terms.js'
import { type IndexPath, indexPath } from './index-path.js'
import { directionOf, inPartition, type Key, type Path, type Scan } from './path.js'

/** Up to this many of a block's actions are looked up one by one. More are read in one sweep. */
const FEW_IN_A_BLOCK = 8
/** Among more names, the bits of some would fit any row. */
const FEW_NAMES = 40
const ENTRIES_A_PAGE = 150

/** The account index holds each action under its contract, its receiver, its actors and those that it notified. */
export function accountPaths(terms: Term[]): Path[] {
  const receivers = pinned(terms, 'received')
  const hasReceivers = (accounts: string[]): boolean => !!receivers?.every((one) => accounts.includes(one as string))
  return required(terms, accountsIn)
    .sort((a, b) => a.length - b.length)
    .slice(0, 4)
    .map((accounts) => (hasReceivers(accounts) ? receivedPath : accountPath)([...new Set(accounts)]))
}

/** Passes over the blocks in which the accounts only authorised. */
export const receivedPath = (accounts: string[]): Path => accountPath(accounts, RECEIVED_BIT)

function accountsIn(test: Test): string[][] {
  const { name, operator, value } = test
  if (['account', 'receiver', 'received'].includes(name)) return equalTo(test) ? [equalTo(test) as string[]] : []
  if (!['_contains', '_eq'].includes(operator) || !Array.isArray(value)) return []
  const names = name === 'notified' ? value : name === 'authorization' ? value.map((level) => level?.actor) : []
  // Postgres's own format of a whole array, "{alice,bob}", is allowed in the place of a name.
  return names.filter((one) => typeof one === 'string' && !one.startsWith('{')).map((one) => [one])
}

/** Its rows are those of the index: an account, a block and the `sequences` of its actions there. */
export const accountIndex = (accounts: string[]): IndexPath =>
  indexPath({
    table: 'internal.account_blocks',
    columns: [{ sql: (row) => `${row}.account`, type: 'text', values: accounts }],
    position: 'block_num',
  })

function accountPath(accounts: string[], neededBits = 0, names?: Key[]): Path {
  const index = accountIndex(accounts)
  const allBits = new Set(
    names?.map(([contract = '', action = '']) => nameBits(contract, action) | neededBits) ?? [neededBits],
  )
  const mayHaveName = ['name_bits IS NULL', ...[...allBits].map((bits) => `name_bits & (${bits}) = (${bits})`)].join(
    ' OR ',
  )

  /** Postgres tests the bits within the index only if nothing else is asked for. So the rows are fetched apart. */
  function blocks(scan: Scan, key: string[], alsoEvery?: number): string {
    if (!names && !neededBits) return index.rows(scan, key)
    const [entry, passed, row] = [scan.statement.alias(), scan.statement.alias(), scan.statement.alias()]
    const isKept = alsoEvery ? `fits OR place % ${alsoEvery} = 0` : 'fits'
    return `SELECT block_num, CASE WHEN fits THEN (
        SELECT sequences FROM internal.account_blocks ${row}
        WHERE ${inPartition(scan, row)} AND account = ${key[0]} AND block_num = ${passed}.block_num
      ) ELSE '{0}' END AS sequences
      FROM (
        SELECT block_num, ${mayHaveName} AS fits, row_number() OVER (ROWS UNBOUNDED PRECEDING) AS place
        FROM (${index.rows(scan, key, 'block_num, name_bits')}) ${entry}
      ) ${passed} WHERE ${isKept} OFFSET 0`
  }

  return {
    ...index,
    isPlain: false,
    forNames: (names) => accountPath(accounts, neededBits, names.length <= FEW_NAMES ? names : undefined),
    // A page of entries that are passed over costs as much as one action, and counts as one.
    entries: (scan, key) =>
      `SELECT block_num, unnest(sequences) FROM (${blocks(scan, key, ENTRIES_A_PAGE)}) ${scan.statement.alias()}`,
    // A lateral join keeps the order of its two sides, where an ORDER BY over both would read all of them first.
    rows(scan, key) {
      const [block, action, found] = [scan.statement.alias(), scan.statement.alias(), scan.statement.alias()]
      const actions = (condition: string): string => `(
        SELECT * FROM public.actions ${action} WHERE ${inPartition(scan, action)} AND ${condition}
        ORDER BY global_sequence ${directionOf(scan)} ${FENCE})`
      const sequences = `${block}.sequences`
      // Postgres hashes the rows of a subquery, but would unpack and search an array again for each action.
      const isListed = `(global_sequence IN (SELECT unnest(${sequences}))) IS TRUE`
      const end = (which: string): string => `(SELECT ${which}(one) FROM unnest(${sequences}) one)`
      return `SELECT ${found}.* FROM (${blocks(scan, key)}) ${block}, LATERAL (
        ${actions(`cardinality(${sequences}) <= ${FEW_IN_A_BLOCK} AND global_sequence = ANY (${sequences})`)}
        UNION ALL
        ${actions(`cardinality(${sequences}) > ${FEW_IN_A_BLOCK}
          AND global_sequence BETWEEN ${end('min')} AND ${end('max')} AND ${isListed}`)}
      ) ${found} OFFSET 0`
    },
  }
}
