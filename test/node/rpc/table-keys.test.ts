import { setImmediate } from 'node:timers/promises'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { TableReader } from '../../../src/node/rpc/table-reader.js'
import { readSegments } from '../../../src/node/rpc/table-walk.js'

const LAST_KEY = 2n ** 64n - 1n
const hexOf = (field) => Buffer.from(BigUint64Array.of(field).buffer).toString('hex')
const ascending = (a, b) => Number(a - b)

/** Reads scopes of `[key, field]` rows from a node that pages as nodeos does, with or without a time limit. */
async function readAll(scopes, { pageSize = 1000, isTimeLimited = false, concurrency = 4 } = {}) {
  const load = { requests: 0, running: 0, mostRunning: 0 }
  const call = async (_, { scope, lower_bound, upper_bound = LAST_KEY, limit }) => {
    load.requests++
    load.mostRunning = Math.max(load.mostRunning, ++load.running)
    await setImmediate()
    load.running--
    const found = scopes[scope].filter(([key]) => key >= BigInt(lower_bound) && key <= BigInt(upper_bound))
    const page = found.slice(0, Math.min(limit, pageSize))
    const next = isTimeLimited && limit >= pageSize && page.length === pageSize ? page.at(-1) : found[page.length]
    const rows = page.map(([, field]) => ({ data: hexOf(field), payer: 'alice' }))
    return { rows, more: next !== undefined, next_key: String(next?.[0] ?? '') }
  }
  const table = { contract: 'a', table: 'b' }
  const walk = { ...table, from: { scope: 0n, key: 0n }, only: scopes.map((_, index) => BigInt(index)), concurrency }
  const reader = new TableReader({ ...table, pageLimit: 1000 })
  const read = scopes.map(() => [])
  for await (const { rows } of readSegments(call, reader, { ...walk, wants: () => true, mark: async () => {} }))
    for (const { scope, key, bytes } of rows) read[scope].push([key, bytes.readBigUInt64LE()])
  return { read, ...load }
}

test('a field that is the key in all rows but one misleads in none', async () => {
  const rows = Array.from({ length: 200 }, (_, index) => [
    BigInt(index * 10),
    BigInt(index * 10 + Number(index === 101)),
  ])
  const { read, mostRunning } = await readAll([rows])
  expect(read).toEqual([rows])
  expect(mostRunning).toBe(4)
})

test('keys that rise by one cost a few requests a page', async () => {
  const rows = Array.from({ length: 3000 }, (_, index) => [BigInt(index), BigInt(index)])
  const { read, requests } = await readAll([rows])
  expect(read).toEqual([rows])
  expect(requests).toBeLessThan(12)
})

test('every key is right, whatever the rows hold and wherever pages end', async () => {
  const small = fc.oneof({ arbitrary: fc.bigInt(0n, 12n), weight: 12 }, fc.constant(LAST_KEY))
  const scope = fc
    .uniqueArray(fc.tuple(small, fc.option(small, { freq: 2 })), { selector: ([key]) => key })
    .map((rows) => rows.map(([key, field]) => [key, field ?? key]).sort(([a], [b]) => ascending(a, b)))
  const paging = fc.record({
    pageSize: fc.integer({ min: 1, max: 6 }),
    isTimeLimited: fc.boolean(),
    concurrency: fc.constant(1),
  })
  await fc.assert(
    fc.asyncProperty(fc.array(scope, { maxLength: 4 }), paging, async (scopes, options) => {
      expect((await readAll(scopes, options)).read).toEqual(scopes)
    }),
    { seed: 1, numRuns: 1000 },
  )
})
