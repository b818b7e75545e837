import { expect, test } from 'vitest'
import { addDecimals, compareDecimals } from '../../../src/graphql/live/kept/decimals.js'
import { testDatabase } from '../../support/postgres/databases.js'

const NUMBERS = ['0', '0.0000', '1', '-1', '0.05', '-0.0500', '9.9999', '-10', '18446744073709551616.000000001']

test('decimals add up and compare as they do in Postgres', async () => {
  const { query } = await testDatabase()
  const pairs = await query(
    `SELECT a, b, (a::numeric + b::numeric)::text AS sum, sign(a::numeric - b::numeric)::integer AS sign
     FROM unnest($1::text[]) a, unnest($1::text[]) b`,
    [NUMBERS],
  )
  expect(pairs.map(({ a, b }) => ({ a, b, sum: addDecimals(a, b), sign: compareDecimals(a, b) }))).toEqual(pairs)
})
