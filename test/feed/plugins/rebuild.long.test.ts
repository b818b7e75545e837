import { expect, test } from 'vitest'
import { ChainRemoval } from '../../../src/store/catalog/chain-removal.js'
import { firstBlockForConsumers } from '../../../src/store/feed/consumers.js'
import { lacksProgram } from '../../support/outside.js'
import { behindPgBouncer } from '../../support/postgres/pgbouncer.js'
import { AT_ONCE, until } from '../../support/waiting.js'
import { counter, pluginRig, run, runPlugins, totalsOf } from './rig.js'

const SHADOWS = `SELECT nspname FROM pg_namespace WHERE nspname LIKE 'shipgraph%'`

/** A rig on which version 1 has caught up and stopped. */
async function afterFirstVersion(context, more = {}, options = {}) {
  const rig = await pluginRig(context, options)
  const first = await rig.plugins(counter({ version: 1, ...more }))
  await rig.holdsTotals()
  await first.stop()
  return rig
}

/** A version that fails from a block on, until `gate.isOpen` is set. */
function gated(version, block, more = {}) {
  const gate = { isOpen: false }
  const { onBlock, ...plugin } = counter({ version, step: version, ...more })
  const guarded = (event, db) =>
    event.block_num >= block && !gate.isOpen ? Promise.reject(new Error('shut')) : onBlock(event, db)
  return [{ ...plugin, onBlock: guarded }, gate]
}

test('readers see the old tables until the swap, which keeps what was tied to them', async (context) => {
  const rig = await afterFirstVersion(context)
  const { query, value } = rig
  await query(`
    GRANT SELECT ON app.sent TO PUBLIC; GRANT UPDATE (total) ON app.sent TO PUBLIC;
    COMMENT ON TABLE app.sent IS 'it''s mine'; COMMENT ON COLUMN app.sent.total IS 'how many';
    ALTER TABLE app.sent ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON app.sent USING (total > 0);
    CREATE VIEW app.best WITH (security_barrier) AS SELECT max(total)::integer AS total FROM app.sent;
    CREATE MATERIALIZED VIEW public.kept AS TABLE app.best; CREATE UNIQUE INDEX ON public.kept (total);
    GRANT SELECT ON app.best TO PUBLIC; COMMENT ON VIEW app.best IS 'the best';
    CREATE TABLE app.fans (account text REFERENCES app.sent); INSERT INTO app.fans VALUES ('alice')`)
  const TIED = `SELECT relname, relacl::text, reloptions, relrowsecurity, relhasindex, obj_description(oid, 'pg_class'),
      ARRAY(SELECT concat(attname, attacl, col_description(oid, attnum)) FROM pg_attribute WHERE attrelid = oid AND attname = 'total') AS total,
      ARRAY(SELECT pg_get_constraintdef(k.oid) FROM pg_constraint k WHERE conrelid = c.oid AND contype = 'f') AS keys,
      ARRAY(SELECT qual FROM pg_policies WHERE tablename = relname) AS policies
    FROM pg_class c WHERE relname IN ('sent', 'best', 'kept', 'fans') ORDER BY 1`
  const [tied, old] = [await query(TIED), await rig.totals()]

  const setup = (db) =>
    run(
      db,
      `CREATE TABLE IF NOT EXISTS sent (id serial UNIQUE, account text PRIMARY KEY, total bigint NOT NULL);
      CREATE OR REPLACE VIEW public.everybody AS SELECT count(*)::integer FROM sent`,
    )
  await query('CREATE VIEW public.everybody AS SELECT count(*)::integer FROM app.sent')
  const [second, gate] = gated(2, 36, { setup, table: 'sent' })
  const halfway = await rig.plugins(second)
  await halfway.reports(/at block 3\d: shut/)
  await until(async () => (await firstBlockForConsumers(rig.database, 'l1')) > 30)
  await halfway.stop()
  expect(await rig.must('status')).toMatch(
    /plugin counter: version 1, at block \d+, lag \d+; rebuilding: version 2, at block 3\d, lag [1-9]/,
  )
  await rig.fork(10)
  expect(await rig.totals()).toEqual(old)
  expect(await value('TABLE everybody')).toBe(old.length)
  expect(
    await query(`SELECT FROM pg_depend WHERE refobjid = 'app.sent'::regclass
    AND objid = (SELECT oid FROM pg_rewrite WHERE ev_class = 'everybody'::regclass)`),
  ).toHaveLength(1)

  gate.isOpen = true
  await (await rig.plugins(second)).says('its tables are rebuilt in version 2')
  const expected = totalsOf(rig.chain, { step: 2 })
  expect(await rig.totals()).toEqual(expected)
  expect(await query(TIED)).toEqual(tied)
  expect(await value('TABLE kept')).toBe(Math.max(...expected.map(({ total }) => total)))
  expect(await query(SHADOWS)).toEqual([])
  await rig.fork(4)
  await rig.holdsTotals({ step: 2 })
})

test('a rebuild can use the rest of app, in any SQL', async (context) => {
  const rig = await pluginRig(context)
  await rig.query(`CREATE TABLE app.people (name text PRIMARY KEY, weight integer);
    INSERT INTO app.people SELECT unnest('{alice,bob,carol,dave,erin,guestbook}'::text[]), 3;
    CREATE FUNCTION app.weight(text) RETURNS integer RETURN (SELECT weight FROM app.people WHERE name = $1)`)
  const plugin = (version) => ({
    ...counter({ version }),
    setup: (db) =>
      run(
        db,
        `DO $$ BEGIN CREATE TYPE app.kind AS ENUM ('a'); EXCEPTION WHEN duplicate_object THEN NULL; END $$;
        CREATE TABLE IF NOT EXISTS "app"."sent" (account text PRIMARY KEY REFERENCES app.people, total bigint, kind app.kind);
        CREATE INDEX IF NOT EXISTS by_weight ON app.people (weight);
        CREATE OR REPLACE VIEW app.joined AS SELECT name, total, ${version} AS v${version} FROM app.sent JOIN app.people ON name = account;
        CREATE OR REPLACE FUNCTION app.everything() RETURNS SETOF app.sent LANGUAGE sql AS 'TABLE app.sent'`,
      ),
    async onBlock({ actions }, db) {
      for (const { data } of actions)
        await run(
          db,
          `DO $$ BEGIN EXECUTE format('INSERT INTO %I.sent AS s SELECT name, app.weight(name) * ${version}, %L::app.kind
          FROM app.people WHERE name = %L ON CONFLICT (account) DO UPDATE SET total = s.total + excluded.total', 'app', 'a', '${data.from}'); END $$`,
        )
    },
  })
  const first = await rig.plugins(plugin(1))
  await rig.holdsTotals({ step: 3 })
  await first.stop()
  await rig.plugins(plugin(2))
  await rig.holdsTotals({ step: 6 })
  expect(await rig.query('SELECT name AS account, total::integer FROM app.joined WHERE v2 = 2 ORDER BY 1')).toEqual(
    await rig.totals(),
  )
  expect(await rig.query('SELECT app.everything()')).toHaveLength(6)
})

test('a table that was made by hand is rebuilt in its shape, for a plugin with no wants', async (context) => {
  const rig = await pluginRig(context)
  const plugin = (version, setup) => {
    const { onBlock, tables } = counter({ step: version })
    const transfers = (actions) => actions.filter(({ action }) => action === 'transfer')
    return {
      name: 'counter',
      tables,
      version,
      setup,
      onBlock: ({ actions }, db) => onBlock({ actions: transfers(actions) }, db),
    }
  }
  const running = await rig.plugins(plugin(1))
  await running.reports(/there is no table app.sent/)
  await rig.query(`CREATE TABLE app.sent (id serial, account text PRIMARY KEY, total bigint);
    CREATE INDEX by_total ON app.sent (total);
    CREATE FUNCTION app.tenfold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.total = 10 * NEW.total; RETURN NEW; END';
    CREATE TRIGGER tenfold BEFORE INSERT ON app.sent FOR EACH ROW EXECUTE FUNCTION app.tenfold()`)
  await rig.holdsTotals({ step: 10 })
  await rig.fork(3)
  await rig.holdsTotals({ step: 10 })
  await running.stop()
  const second = await rig.plugins(plugin(2))
  await rig.holdsTotals({ step: 20 })
  await second.stop()
  await rig.plugins(plugin(3, (db) => run(db, 'ALTER TABLE app.sent ADD IF NOT EXISTS note text')))
  await rig.holdsTotals({ step: 30 })
  expect(await rig.query(`SELECT FROM pg_indexes WHERE schemaname = 'app'`)).toHaveLength(2)
})

test("an operator's indexes and triggers outlast rebuilds, and those of the old setup do not", async (context) => {
  const rig = await afterFirstVersion(context, {
    setup: (db) =>
      run(
        db,
        `CREATE TABLE IF NOT EXISTS sent (account text PRIMARY KEY, total bigint, note text);
        CREATE INDEX IF NOT EXISTS of_setup ON sent (total);
        CREATE OR REPLACE TRIGGER of_setup BEFORE UPDATE ON sent FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()`,
      ),
  })
  await rig.query(`CREATE INDEX mine ON app.sent (total DESC) WHERE total > 0; CREATE INDEX gone ON app.sent (lower(note));
    CREATE FUNCTION app.idle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
    CREATE TRIGGER mine AFTER UPDATE OF total ON app.sent FOR EACH ROW EXECUTE FUNCTION app.idle();
    CREATE TRIGGER off BEFORE INSERT ON app.sent FOR EACH ROW EXECUTE FUNCTION app.idle();
    ALTER TABLE app.sent DISABLE TRIGGER off`)
  const additions = () =>
    rig.value(`SELECT ARRAY(SELECT indexdef FROM pg_indexes WHERE schemaname = 'app' UNION ALL
      SELECT concat(pg_get_triggerdef(oid), tgenabled) FROM pg_trigger
      WHERE tgrelid = 'app.sent'::regclass AND tgname NOT LIKE 'shipgraph%' ORDER BY 1)`)
  const expected = (await additions()).filter((one) => !/of_setup|gone/.test(one))
  for (const version of [2, 3]) {
    const running = await rig.plugins(counter({ version, step: version }))
    await rig.holdsTotals({ step: version })
    await running.stop()
    expect(await additions()).toEqual(expected)
  }
})

test('what is in the way of the swap is named, and readers are not held up', async (context) => {
  const rig = await afterFirstVersion(context)
  await rig.query('ALTER TABLE app.sent ADD note text; CREATE VIEW notes AS SELECT note FROM app.sent')
  const reader = await rig.database.pool.connect()
  await reader.query('BEGIN; TABLE app.sent')
  const second = await rig.plugins(counter({ version: 2, step: 2 }))
  await second.reports(/cannot replace the old ones.*lock timeout/)
  await rig.holdsTotals()
  reader.release(true)
  await second.reports(/the view public.notes: column .*note.* does not exist/)
  await rig.holdsTotals()
  await rig.query('DROP VIEW notes')
  await rig.holdsTotals({ step: 2 })
  await expect.poll(() => second.problems.list(), AT_ONCE).toEqual([])
})

test('a rebuild gives way to a third version, and to the first', async (context) => {
  const rig = await afterFirstVersion(context)
  const oid = () => rig.value(`SELECT 'app.sent'::regclass::oid`)
  const before = await oid()
  for (const version of [2, 3]) {
    const unfinished = await rig.plugins(gated(version, 20)[0])
    await unfinished.reports(/shut/)
    await unfinished.stop()
    expect(await rig.query(SHADOWS)).toHaveLength(1)
  }
  await rig.plugins(counter({ version: 1 }))
  await rig.extend(3)
  await rig.holdsTotals()
  expect([await oid(), await rig.query(SHADOWS)]).toEqual([before, []])
})

test('an older process keeps the old tables fresh until the swap, and then stands by', async (context) => {
  const rig = await pluginRig(context)
  const older = await rig.plugins(counter({ version: 1 }))
  await rig.holdsTotals()
  const [second, gate] = gated(2, 20)
  const newer = await rig.plugins(second)
  await newer.reports(/shut/)
  await rig.extend(3)
  await rig.holdsTotals()
  gate.isOpen = true
  await rig.holdsTotals({ step: 2 })
  await rig.fork(2)
  await rig.holdsTotals({ step: 2 })
  await newer.stop()
  await older.reports(/started later has it in version 2/)
  await rig.holdsTotals({ step: 2 })
})

test('the tables are made again when they are new to a plugin, dropped, or without their cursor', async (context) => {
  const rig = await pluginRig(context)
  const runs = async (plugin, step) => {
    const running = await rig.plugins(plugin)
    await rig.holdsTotals({ step })
    await running.stop()
    return running.said('rebuilding').length
  }
  expect(await runs(counter({ tables: undefined, version: 1 }), 1)).toBe(0)
  await rig.extend(2)
  expect(await runs(counter({ tables: undefined, version: 2 }), 1)).toBe(0)
  expect(await runs(counter({ step: 2 }), 2)).toBe(1)
  await rig.query('DROP TABLE app.sent')
  expect(await runs(counter({ step: 3 }), 3)).toBe(1)
  await rig.query('DELETE FROM internal.consumers')
  expect(await runs(counter({ step: 4 }), 4)).toBe(1)

  const setup = (db) =>
    counter()
      .setup(db)
      .then(() => run(db, 'CREATE TABLE IF NOT EXISTS more (account text PRIMARY KEY REFERENCES sent)'))
  expect(await runs(counter({ step: 5, setup, tables: ['sent', 'more'] }), 5)).toBe(1)
  await rig.extend(2)
  expect(await runs(counter({ step: 5, setup }), 5)).toBe(0)
})

test('history that is incomplete is said so, and a rebuild does not begin later unasked', async (context) => {
  const rig = await afterFirstVersion(context, {}, { env: { PARTITION_SIZE: '20' } })
  const old = await rig.totals()
  await rig.indexer.stop()
  rig.start({ MAX_RETAINED_BLOCKS: '20' })
  const floor = await until(() =>
    rig
      .value('SELECT nullif(retained_floor, 1) FROM sync_status')
      .then(async (found) => found ?? void (await rig.extend(5))),
  )
  const second = await rig.plugins(counter({ version: 2 }))
  await second.reports(/its history is incomplete: block 1 has been pruned/)
  await second.stop()
  expect(await rig.totals()).toEqual(old)

  const wants = [...counter().wants, 'nobody']
  const third = await rig.plugins(counter({ version: 2, fromBlock: floor, wants }))
  await rig.holdsTotals({ counts: (num) => num >= floor })
  await third.says(`incomplete: the blocks before ${floor} are pruned`)
  expect(await rig.must('status')).toMatch(
    new RegExp(
      `plugin counter: version 2, .*incomplete history \\(the blocks before ${floor} are pruned, nobody was not whitelisted`,
    ),
  )
})

test('removing the chain takes its rebuild along, and leaves the tables', async (context) => {
  const rig = await afterFirstVersion(context)
  const second = await rig.plugins(gated(2, 20)[0])
  await second.reports(/shut/)
  await Promise.all([second.stop(), rig.indexer.stop()])
  const removal = new ChainRemoval(rig.database, 'l1')
  await removal.begin()
  await removal.finish(new AbortController().signal)
  expect([await rig.query(SHADOWS), await rig.query('TABLE internal.undo_log')]).toEqual([[], []])
  await rig.holdsTotals()
})

test.skipIf(lacksProgram('pgbouncer'))('it all works behind a transaction pooler', async (context) => {
  const rig = await afterFirstVersion(context)
  const pooler = await behindPgBouncer(context, rig.url, { poolSize: 3 })
  await runPlugins(context, pooler, [counter({ version: 2, step: 2, table: 'sent' })], {
    PG_LISTEN_URL: rig.url,
  })
  await rig.holdsTotals({ step: 2 })
  await rig.fork(3)
  await rig.holdsTotals({ step: 2 })
})
