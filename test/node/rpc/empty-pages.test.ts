import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { bigIntToName } from '../../../src/antelope/name.js'
import { listTableNames } from '../../../src/node/rpc/table-pages.js'
import { TableReader } from '../../../src/node/rpc/table-reader.js'
import { readSegments } from '../../../src/node/rpc/table-walk.js'

const LAST_KEY = 2n ** 64n - 1n
const hexOf = (field) => Buffer.from(BigUint64Array.of(field).buffer).toString('hex')
const inOrder = (a, b) => Number(a.scope - b.scope) || a.table.localeCompare(b.table) || Number(a.key - b.key)

/** What a proxy or a node may put beside `rows: []` and `more: true`. */
const NEXT_KEYS = {
  first: ({ found }) => String(found[0]?.key ?? ''),
  blank: () => '',
  absent: () => undefined,
  bound: ({ lower_bound }) => lower_bound,
  'of the full page': ({ found, limit }) => String(found[limit]?.key ?? ''),
}

/** A node of `{ scope, table, key, field }` rows, whose time is up before the first item whenever `isLate` says so. */
function nodeOf(rows, { isLate = (_) => false, nextKey = 'first', pageSize = 1000 } = {}) {
  const all = rows.toSorted(inOrder)
  return async (method, body) => {
    const { scope, table, lower_bound, upper_bound = LAST_KEY } = body
    const [late, limit] = [isLate(body), Math.min(body.limit, pageSize)]
    if (method === 'get_table_by_scope') {
      const tables = all
        .filter((row, at) => row.scope !== all[at - 1]?.scope || row.table !== all[at - 1].table)
        .filter(
          (row) => row.scope > BigInt(lower_bound) || (row.scope === BigInt(lower_bound) && row.table >= (table ?? '')),
        )
        .map((row) => ({ scope: bigIntToName(row.scope), table: row.table }))
      const page = tables.slice(0, late ? 0 : limit)
      return { rows: page.filter((row) => !table || row.table === table), more: tables[page.length]?.scope ?? '' }
    }
    const found = all
      .filter((row) => row.scope === BigInt(scope) && row.table === table)
      .filter(({ key }) => key >= BigInt(lower_bound) && key <= BigInt(upper_bound))
    if (late) return { rows: [], more: true, next_key: NEXT_KEYS[nextKey]({ found, limit, lower_bound }) }
    const page = found.slice(0, limit).map(({ field }) => ({ data: hexOf(field), payer: 'alice' }))
    return { rows: page, more: found.length > limit, next_key: String(found[limit]?.key ?? '') }
  }
}

async function readTable(call) {
  const name = { contract: 'a', table: 'b' }
  const walk = { ...name, from: { scope: 0n, key: 0n }, only: undefined, concurrency: 1 }
  const reader = new TableReader({ ...name, pageLimit: 1000 })
  const read = []
  for await (const { rows } of readSegments(call, reader, { ...walk, wants: () => true, mark: async () => {} }))
    for (const { scope, key, bytes } of rows) read.push({ scope, table: 'b', key, field: bytes.readBigUInt64LE() })
  return read
}

const everyNth = (nth, asked) => {
  let count = asked
  return () => ++count % nth === 0
}
const SOME_ROWS = [3n, 5n, 9n].map((key) => ({ scope: 7n, table: 'b', key, field: key }))

describe.concurrent('pages that are empty and not the last', () => {
  const small = fc.oneof({ arbitrary: fc.bigInt(0n, 3n), weight: 8 }, fc.constant(LAST_KEY))
  const row = fc.record({ scope: small, table: fc.constantFrom('a', 'b', 'b', 'c'), key: small, field: small })
  const rows = fc.uniqueArray(row, { selector: ({ scope, table, key }) => `${scope} ${table} ${key}` })

  test.for(Object.keys(NEXT_KEYS))('lose no row, with a next_key that is: %s', async (nextKey) => {
    // If every second answer invents a key, no true one may ever come, which is an error.
    const flaws = [fc.integer({ min: nextKey === 'bound' ? 3 : 2, max: 5 }), fc.nat(4), fc.integer({ min: 1, max: 4 })]
    await fc.assert(
      fc.asyncProperty(rows, ...flaws, async (rows, nth, asked, pageSize) => {
        const read = await readTable(nodeOf(rows, { isLate: everyNth(nth, asked), nextKey, pageSize }))
        expect(read).toEqual(rows.filter(({ table }) => table === 'b').sort(inOrder))
      }),
      { seed: 1, numRuns: 80 },
    )
  })

  test("lose no table's name", async () => {
    await fc.assert(
      fc.asyncProperty(rows, fc.integer({ min: 2, max: 5 }), fc.nat(4), async (rows, nth, asked) => {
        const names = await listTableNames(nodeOf(rows, { isLate: everyNth(nth, asked), pageSize: 3 }), 'a')
        expect(new Set(names)).toEqual(new Set(rows.map(({ table }) => table)))
      }),
      { seed: 1, numRuns: 80 },
    )
  })

  test('are asked for again with more time', async () => {
    const isLate = ({ time_limit_ms = 10 }) => time_limit_ms < 100
    expect(await readTable(nodeOf(SOME_ROWS, { isLate }))).toEqual(SOME_ROWS)
  })

  const answering = (flawed, change) => async (method, body) => {
    const answer = await nodeOf(SOME_ROWS)(method, body)
    return method === flawed ? { ...answer, ...change(body) } : answer
  }

  test.for([
    ['get_table_rows', 'an empty page that is not the last', () => ({ rows: [], more: true })],
    ['get_table_rows', 'gives no next_key', () => ({ next_key: undefined })],
    ['get_table_rows', '"" as next_key', () => ({ next_key: '' })],
    ['get_table_rows', 'no more', () => ({ more: undefined })],
    ['get_table_rows', 'no rows', () => ({ rows: undefined })],
    ['get_table_rows', '"0g" as data', () => ({ rows: [{ data: '0g', payer: 'alice' }] })],
    ['get_table_rows', 'no payer', () => ({ rows: [{ data: '00' }] })],
    ['get_table_by_scope', 'an empty page that is not the last', () => ({ rows: [], more: true })],
    ['get_table_by_scope', 'an empty page that is not the last', () => ({ rows: [], more: '............1' })],
    ['get_table_by_scope', 'no more', () => ({ more: undefined })],
    ['get_table_by_scope', 'as rows', () => ({ rows: [{ scope: '', table: 'b' }], more: 'alice' })],
  ])('end with an error if %s always has: %s', async ([method, words, change]) => {
    await expect(readTable(answering(method, change))).rejects.toThrow(words)
  })

  test('end with an error if keys are named without end', async () => {
    const inventing = ({ limit, lower_bound }) => limit === 0 && { more: true, next_key: lower_bound }
    const rows = [{ scope: 7n, table: 'b', key: 10n ** 9n, field: 1n }]
    const call = async (method, body) => ({ ...(await nodeOf(rows)(method, body)), ...inventing(body) })
    await expect(readTable(call)).rejects.toThrow('under which it has no row')
  })

  test("end with an error if tables' names never come", async () => {
    await expect(listTableNames(nodeOf(SOME_ROWS, { isLate: () => true }), 'a')).rejects.toThrow('an empty page')
  })
})
