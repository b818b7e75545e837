import { sql } from 'kysely'
import { describe, expect, test } from 'vitest'
import { CopyWriter, copyStream } from '../../src/postgres/copy-writer.js'
import { Database } from '../../src/store/database.js'
import { lacksProgram } from '../support/outside.js'
import { testDatabase } from '../support/postgres/databases.js'
import { behindPgBouncer } from '../support/postgres/pgbouncer.js'

function numbers(values, more?) {
  const rows = new CopyWriter()
  for (const value of values) {
    rows.row(2)
    rows.integer(value)
    rows.text('x'.repeat(1000))
  }
  return copyStream(rows, more)
}

/** More than a socket takes at once. */
const MANY = Array.from({ length: 10_000 }, (_, n) => n)

describe.for(['directly', ...(lacksProgram('pgbouncer') ? [] : ['through PgBouncer'])])('connected %s', (way) => {
  async function setUp(context) {
    const { url, query } = await testDatabase({ migrated: false })
    await query('CREATE TABLE a (n integer CHECK (n >= 0), filler text); CREATE TABLE b (LIKE a)')
    const database = new Database({ url: way === 'directly' ? url : await behindPgBouncer(context, url) })
    context.onTestFinished(() => database.close())
    return { database, stored: async () => (await query('TABLE a UNION ALL TABLE b')).length }
  }

  test('overlapping steps reach Postgres in their order, also behind a long COPY', async (context) => {
    const { database, stored } = await setUp(context)
    const count = sql`SELECT (SELECT count(*) FROM a)::integer AS a, (SELECT count(*) FROM b)::integer AS b`
    const results = await database.transaction((transaction) =>
      transaction.overlap(
        () => transaction.first(count),
        () => transaction.copy({ target: 'a', chunks: numbers(MANY) }, { target: 'b', chunks: numbers([1, 2]) }),
        async () => 'no statement',
        () => transaction.first(count),
      ),
    )
    expect(results).toEqual([{ a: 0, b: 0 }, undefined, 'no statement', { a: MANY.length, b: 2 }])
    expect(await stored()).toBe(MANY.length + 2)
  })

  test('a failure is thrown as itself, and nothing is stored', async (context) => {
    const { database, stored } = await setUp(context)
    function* breaking() {
      yield Buffer.alloc(0)
      throw new Error('the source broke')
    }
    for (const [copy, message] of [
      [{ target: 'a', chunks: numbers([-1, ...MANY]) }, 'violates check constraint'],
      [{ target: 'missing', chunks: numbers(MANY) }, 'does not exist'],
      [{ target: 'a', chunks: numbers([1], breaking()) }, 'the source broke'],
    ]) {
      const failing = database.transaction((transaction) =>
        transaction.overlap(
          () => transaction.copy({ target: 'b', chunks: numbers([1]) }, copy, { target: 'b', chunks: numbers([2]) }),
          () => transaction.rows(sql`INSERT INTO b VALUES (3)`),
        ),
      )
      await expect(failing).rejects.toThrow(message)
    }
    expect(await stored()).toBe(0)
  })
})
