import { expect } from 'vitest'
import { codeOf, post } from '../../support/clients.js'
import { expectedRows } from '../../support/node/recordings.js'

export const range = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index)

const idOf = (row) => `${row.contract} ${row.table} ${row.scope} ${row.row_key}`
const inOrder = (_, value) =>
  value?.constructor === Object ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value
export const spelt = (row) => `${idOf(row)} ${row.payer} ${JSON.stringify(row.data, inOrder)}`

/** The rows at the end of a block, or the code of the error. */
export async function stateAt(origin, block, where = {}) {
  const query = `query ($where: table_rows_bool_exp) {
    table_rows(at_block: ${block}, where: $where) { contract table scope row_key payer data } }`
  const result = await post(origin, { query, variables: { where } })
  return codeOf(result) ?? result.data.table_rows.map(spelt).sort()
}

/** Gives the fold of some recordings' deltas up to a block. */
export function folder(...recordings) {
  const deltas = recordings.flatMap((name) => expectedRows(name, 'table_deltas'))
  const changes = deltas.map((row) => ({ ...row, id: idOf(row), line: spelt(row) }))
  return (block, keep = (_) => true) => {
    const newest = new Map(changes.filter((row) => row.block_num <= block && keep(row)).map((row) => [row.id, row]))
    return [...newest.values()].flatMap(({ present, line }) => (present ? line : [])).sort()
  }
}

export async function expectFoldAt(origin, recording, blocks) {
  const fold = folder(recording)
  for (const block of blocks) expect(await stateAt(origin, block), `at block ${block}`).toEqual(fold(block))
}
