import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Ranges } from '../../src/runtime/ranges.js'
import { testDatabase } from '../support/postgres/databases.js'

test("sets of blocks add, subtract and meet as Postgres's multiranges do", async () => {
  const end = fc.oneof({ weight: 9, arbitrary: fc.nat(30) }, fc.constant(Number.POSITIVE_INFINITY))
  const sets = fc.array(fc.record({ first: fc.nat(30), last: end }), { maxLength: 4 })
  const pairs = fc.sample(fc.tuple(sets, sets), { seed: 1, numRuns: 1000 })
  const spelt = (ranges) =>
    `{${ranges.filter(({ first, last }) => first <= last).map(({ first, last }) => `[${first},${last > 30 ? ')' : `${last}]`}`)}}`
  const { query } = await testDatabase({ migrated: false })
  const theirs = await query(
    `SELECT a + b AS plus, a - b AS minus, a * b AS intersect, a @> b AS includes, a @> 15 AS has
     FROM unnest($1::int4multirange[], $2::int4multirange[]) pair (a, b)`,
    [0, 1].map((side) => pairs.map((pair) => spelt(pair[side]))),
  )
  const ours = pairs.map((pair) => pair.map(Ranges.of))
  expect(
    ours.map(([a, b]) => ({
      plus: a.plus(b).toPostgres(),
      minus: a.minus(b).toPostgres(),
      intersect: a.intersect(b).toPostgres(),
      includes: a.includes(b),
      has: a.has(15),
    })),
  ).toEqual(theirs)
  expect(theirs.map(({ plus }) => Ranges.parse(plus))).toEqual(ours.map(([a, b]) => a.plus(b)))
})
