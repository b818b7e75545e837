import { sql } from 'kysely'
import { expect, test } from 'vitest'
import { inPluginTransaction } from '../../src/store/plugins/plugin-transaction.js'
import { testDatabase } from '../support/postgres/databases.js'

const IDS = Array.from({ length: 12 }, (_, index) => index)

async function hurried({ onTestFinished }, tables) {
  const { database, query } = await testDatabase({ migrated: false }, onTestFinished)
  await query(tables)
  const options = { signal: new AbortController().signal, isHurried: true }
  return { query, inTransaction: (work) => inPluginTransaction(database, options, ({ db }) => work(db)) }
}

test('a repeated statement gives true row counts', async (context) => {
  const { inTransaction } = await hurried(
    context,
    `CREATE TABLE plain (id integer); CREATE TABLE odd (id integer);
    CREATE FUNCTION keep_odd() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN CASE WHEN NEW.id % 2 = 1 THEN NEW END; END';
    CREATE TRIGGER keep_odd BEFORE INSERT ON odd FOR EACH ROW EXECUTE FUNCTION keep_odd()`,
  )
  await inTransaction(async (db) => {
    const count = async (statement) => Number((await statement.execute(db)).numAffectedRows)
    for (const id of IDS) {
      expect(await count(sql`INSERT INTO plain VALUES (${id}), (${id})`)).toBe(2)
      expect(await count(sql`INSERT INTO odd VALUES (${id})`)).toBe(id % 2)
      expect(await count(sql`INSERT INTO plain VALUES (generate_series(1, ${id}::integer))`)).toBe(id)
    }
  })
})

test('a repeated statement follows a column that is widened', async (context) => {
  const { inTransaction, query } = await hurried(context, 'CREATE TABLE sums (amount real)')
  const insert = async (db, amount) => {
    for (const _ of IDS) await sql`INSERT INTO sums VALUES (${amount})`.execute(db)
  }
  await inTransaction((db) => insert(db, '1'))
  await query('ALTER TABLE sums ALTER amount TYPE float8')
  await inTransaction(async (db) => {
    await insert(db, '123456789')
    await sql`ALTER TABLE sums ALTER amount TYPE numeric`.execute(db)
    await insert(db, '1234567890123456789')
  })
  expect(await query('SELECT DISTINCT amount::text FROM sums ORDER BY 1')).toEqual(
    ['1', '123456789', '1234567890123456789'].map((amount) => ({ amount })),
  )
})

test('a repeated insert that fails throws its own error, and nothing after it runs', async (context) => {
  const { inTransaction } = await hurried(context, 'CREATE TABLE once (id integer PRIMARY KEY)')
  const passed = []
  const inserting = inTransaction(async (db) => {
    for (const id of [...IDS, 0]) {
      await sql`INSERT INTO once VALUES (${id})`.execute(db)
      passed.push(id)
    }
  })
  await expect(inserting).rejects.toMatchObject({ code: '23505' })
  expect(passed).toEqual(IDS)
})
