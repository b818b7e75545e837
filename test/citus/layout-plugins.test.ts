import { expect, test } from 'vitest'
import { counter, pluginRig, run } from '../feed/plugins/rig.js'

test("a plugin's types, functions and views over history reach the workers, and outlast a rebuild", async (context) => {
  const rig = await pluginRig(context, { blocks: 20 })
  const plugin = (version) =>
    counter({
      version,
      step: version,
      async setup(db) {
        await run(db, 'SELECT count(*) FROM blocks')
        await run(
          db,
          `CREATE TABLE IF NOT EXISTS app.sent (account text PRIMARY KEY, total bigint NOT NULL);
          DO $$ BEGIN CREATE TYPE app.side AS ENUM ('even', 'odd'); EXCEPTION WHEN duplicate_object THEN END $$;
          CREATE OR REPLACE FUNCTION app.side_of(n integer) RETURNS app.side LANGUAGE sql IMMUTABLE
          AS $$ SELECT (enum_range(NULL::app.side))[1 + n % 2] $$;
          CREATE OR REPLACE VIEW app.odd AS
          SELECT count(*)::integer * ${version} AS count FROM blocks WHERE app.side_of(block_num) = 'odd'`,
        )
      },
    })
  const first = await rig.plugins(plugin(1))
  await rig.holdsTotals()
  expect(await rig.value('TABLE app.odd')).toBe(10)
  await first.stop()

  const second = await rig.plugins(plugin(2))
  await expect
    .poll(() => [second.problems.list(), second.said('are rebuilt').length], { timeout: 30_000 })
    .toEqual([[], 1])
  await rig.fork(3)
  await rig.holdsTotals({ step: 2 })
  expect(await rig.value('TABLE app.odd')).toBe(2 * Math.ceil(rig.chain.head.num / 2))
})
