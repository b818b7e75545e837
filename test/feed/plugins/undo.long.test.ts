import { expect, test } from 'vitest'
import { AT_ONCE } from '../../support/waiting.js'
import { counter, pluginRig, run } from './rig.js'

const SCHEMA = `
  DO $$ BEGIN CREATE TYPE app.pair AS (a integer, b text); EXCEPTION WHEN duplicate_object THEN NULL; END $$;
  CREATE TABLE IF NOT EXISTS teams (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name text UNIQUE, loud text GENERATED ALWAYS AS (upper(name)) STORED);
  CREATE TABLE IF NOT EXISTS players (
    name text PRIMARY KEY, boss text REFERENCES players ON DELETE SET NULL ON UPDATE CASCADE,
    team integer REFERENCES teams ON DELETE CASCADE ON UPDATE CASCADE, moves integer DEFAULT 0);
  CREATE TABLE IF NOT EXISTS "odd Values" (
    key app.pair PRIMARY KEY, f float8, j json, b jsonb, t text, a integer[], y bytea, n numeric, i interval, c char(3));
  CREATE TABLE IF NOT EXISTS parts (id integer PRIMARY KEY, note text) PARTITION BY RANGE (id);
  CREATE TABLE IF NOT EXISTS low PARTITION OF parts FOR VALUES FROM (0) TO (10);
  CREATE TABLE IF NOT EXISTS high (note text, id integer NOT NULL);
  DO $$ BEGIN ALTER TABLE parts ATTACH PARTITION high FOR VALUES FROM (10) TO (20); EXCEPTION WHEN wrong_object_type THEN NULL; END $$;
  CREATE OR REPLACE FUNCTION moved() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.moves := OLD.moves + 1; RETURN NEW; END';
  CREATE OR REPLACE TRIGGER moved BEFORE UPDATE ON players FOR EACH ROW EXECUTE FUNCTION moved()`
const TABLES = ['teams', 'players', 'odd Values', 'parts']
const ROWS = `
  INSERT INTO teams (name) VALUES ('red'), ('blue');
  INSERT INTO players (name, boss, team) VALUES ('ann', NULL, 1), ('bo', 'ann', 1), ('cy', 'bo', 2);
  INSERT INTO "odd Values" VALUES
    ((1, 'a,"b'), '-0', '{"a":  1, "a": 2}', 'null', '', '[0:1]={1,NULL}', '\\x005c22', 1.500, '-1 day +2 hours', 'x'),
    ((2, ''), 0.1::float8 + 0.2, NULL, NULL, E'(\\\\"",)\\n', '{}', '', 'NaN', NULL, NULL);
  INSERT INTO parts VALUES (1, 'one'), (11, 'eleven')`
const DUMP = `SELECT ARRAY(${TABLES.map((table) => `SELECT t::text FROM app."${table}" t`).join(' UNION ALL ')} ORDER BY 1)`

const CHANGES = {
  'many changes of one row': `INSERT INTO parts VALUES (2, 'a'); UPDATE parts SET note = 'b'; DELETE FROM parts WHERE id = 2;
    INSERT INTO parts VALUES (2, 'c'), (1, 'd') ON CONFLICT (id) DO UPDATE SET note = excluded.note`,
  'keys, with their cascades': `UPDATE players SET name = name || '2'; UPDATE teams SET id = DEFAULT WHERE name = 'none'`,
  'an identity': `WITH made AS (INSERT INTO teams (name) VALUES ('green') RETURNING id) INSERT INTO players SELECT 'di', NULL, id FROM made;
    INSERT INTO teams (name) VALUES ('grey'); UPDATE teams SET id = DEFAULT WHERE name = 'grey'`,
  'unique values that change places': `UPDATE teams SET name = 'x' WHERE id = 1; UPDATE teams SET name = 'red' WHERE id = 2;
    UPDATE teams SET name = 'blue' WHERE id = 1`,
  'a delete that cascades': `DELETE FROM teams WHERE name = 'red'`,
  'values of any type': `SET LOCAL extra_float_digits = -5; SET LOCAL IntervalStyle = sql_standard;
    UPDATE "odd Values" SET f = 1, j = '1', b = NULL, t = NULL, a = NULL, y = NULL, n = 1.5, i = NULL, c = 'y'; DELETE FROM "odd Values"`,
  'a row that changes its partition': 'UPDATE parts SET id = 15 WHERE id = 1; UPDATE parts SET id = 1 WHERE id = 11',
  TRUNCATE: `CREATE TABLE newer PARTITION OF parts FOR VALUES FROM (20) TO (30); INSERT INTO parts VALUES (21);
    TRUNCATE high; TRUNCATE teams, parts RESTART IDENTITY CASCADE`,
}

/** A plugin that runs the SQL that a test has set for a block, with the rig to play it. */
async function scripted(context, more = {}) {
  const rig = await pluginRig(context, { blocks: 4 })
  const scripts = new Map([[rig.chain.block(2).id, ROWS]])
  const running = await rig.plugins({
    name: 'script',
    version: 1,
    tables: TABLES,
    setup: (db) => run(db, SCHEMA),
    onBlock: ({ block_id }, db) => run(db, `${scripts.get(block_id) ?? ''}; SELECT`),
    ...more,
  })
  // It locks the tables in another order than a TRUNCATE does, so it gives way before Postgres finds a deadlock.
  await rig.query(`CREATE FUNCTION dump() RETURNS text[] LANGUAGE plpgsql SET lock_timeout = 100 AS $$
    BEGIN RETURN (${DUMP}); END $$`)
  const dump = () => rig.value('SELECT dump()').catch((error) => (error.code === '55P03' ? dump() : []))
  await expect.poll(dump, AT_ONCE).toHaveLength(9)
  /** Plays a block with the SQL, and then a fork that drops it. */
  async function undoes(text, meanwhile = async () => {}) {
    const before = await dump()
    rig.chain.once('block', ({ id }) => scripts.set(id, text))
    rig.chain.extend(1)
    await expect.poll(dump, AT_ONCE).not.toEqual(before)
    await meanwhile()
    await rig.fork(1)
    return before
  }
  return { ...rig, running, dump, undoes }
}

test('a fork undoes whatever a plugin did to its tables', async (context) => {
  const { undoes, dump, running, query } = await scripted(context)
  for (const [what, text] of Object.entries(CHANGES)) {
    const before = await undoes(text)
    await expect.poll(dump, { ...AT_ONCE, message: what }).toEqual(before)
  }
  expect(running.said(' again')).toEqual([])
  expect(await query(`INSERT INTO app.teams (name) VALUES ('next') RETURNING id`)).toEqual([{ id: 3 }])
  expect(await query(`UPDATE app.players SET team = team WHERE name = 'ann' RETURNING moves`)).toEqual([{ moves: 1 }])
})

test('a column that is added before the undo gets its default', async (context) => {
  const { undoes, query, running } = await scripted(context)
  await undoes(`DELETE FROM parts WHERE id = 1; UPDATE parts SET note = 'x'`, () =>
    query('ALTER TABLE app.parts ADD extra integer DEFAULT 7'),
  )
  await expect
    .poll(() => query('TABLE app.parts ORDER BY id'), AT_ONCE)
    .toEqual([
      { id: 1, note: 'one', extra: 7 },
      { id: 11, note: 'eleven', extra: 7 },
    ])
  expect(running.said(' again')).toEqual([])
})

test('an undo that cannot be exact has the tables rebuilt', async (context) => {
  const { undoes, dump, running } = await scripted(context)
  const before = await undoes(`UPDATE teams SET name = 'x' WHERE id = 2; ALTER TABLE teams RENAME name TO title`)
  await running.says('the columns of app.teams have changed; so its tables are made again')
  await running.says('its tables are rebuilt')
  expect(await dump()).toEqual(before)
})

test('onUndo runs first, and what it writes to the tables is undone too', async (context) => {
  const seen = []
  const onUndo = async (_, db) => {
    seen.push((await run(db, 'SELECT FROM parts')).rows.length)
    await run(db, 'DELETE FROM parts')
  }
  const { undoes, dump } = await scripted(context, { onUndo })
  const before = await undoes('INSERT INTO parts VALUES (5)')
  await expect.poll(dump, AT_ONCE).toEqual(before)
  expect(seen).toEqual([3])
})

test('only reversible blocks are logged, until they are final, and a fork is undone after a stop', async (context) => {
  const rig = await pluginRig(context)
  const running = await rig.plugins(counter())
  await rig.holdsTotals()
  const logged = () => rig.value('SELECT array[min(block_num), count(*), max(id)]::integer[] FROM internal.undo_log')
  const [lowest, count, written] = await logged()
  expect(lowest).toBeGreaterThan(rig.chain.irreversible)
  expect(written).toBe(count)

  await running.stop()
  await rig.fork(5)
  await rig.extend(20)
  await rig.plugins(counter())
  await rig.holdsTotals()

  rig.chain.options.traffic = 0
  await rig.extend(13)
  await expect.poll(logged, AT_ONCE).toEqual([null, 0, null])
  await rig.holdsTotals()
})
