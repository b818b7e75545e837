import { expect, test } from 'vitest'
import { migrate } from '../../src/postgres/migrations.js'
import { Database } from '../../src/store/database.js'
import { declareIndex, listDeclaredIndexes } from '../../src/store/partitions/declared-indexes.js'
import { readPartitionSizes } from '../../src/store/partitions/sizes.js'
import { applyProject } from '../support/cli.js'
import { ask } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { distribute, onWorkers, runAt } from '../support/postgres/citus.js'
import { hostedDatabase } from '../support/postgres/roles.js'
import { devRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'

test('an owner that is no superuser keeps the partitions, and a role that only reads serves them', async (context) => {
  const { name, url, adminUrl, owner, addRole, query } = await hostedDatabase(context)
  const [reader, { role: anonymous }] = [await addRole(), await addRole()]
  for (const worker of onWorkers(adminUrl)) await runAt(worker, `ALTER DATABASE ${name} OWNER TO ${owner}`)
  await query(`ALTER DEFAULT PRIVILEGES FOR ROLE ${owner} GRANT ALL ON TABLES TO ${anonymous}`)
  const [database, reading] = [new Database({ url }), new Database({ url: reader.url })]
  context.onTestFinished(() => Promise.all([database.close(), reading.close()]))
  await migrate(database)
  await query(`GRANT USAGE ON SCHEMA internal TO ${reader.role}`)
  await query(`GRANT SELECT ON ALL TABLES IN SCHEMA public, internal TO ${reader.role}`)
  await distribute(database, { shards: 2 })

  const env = { PG_DATABASE_URL: url, PARTITION_SIZE: '20', JANITOR_INTERVAL_MS: '50' }
  const rig = await devRig(context, { blocks: 55, migrated: false, env })
  await applyProject(database, rig.cwd)
  await rig.index({ to: 55 })
  const parent = { table: 'actions', chain: 'l1' } as const
  await declareIndex(database, parent, 'by_parent', '(parent)')
  const running = rig.start({ MAX_RETAINED_BLOCKS: '20' })
  const kept = () =>
    query('SELECT first_block, sealed_at IS NOT NULL AS sealed FROM internal.partitions ORDER BY 1 LIMIT 1')
  await expect.poll(kept, SOON).toEqual([{ first_block: 21, sealed: true }])
  expect(running.problems.list()).toEqual([])
  await running.stop()
  expect(await query('SELECT relname FROM pg_class WHERE relacl::text ~ $1', [anonymous])).toEqual([])

  const { origin } = await startApiOn(reader.url, {}, context.onTestFinished)
  expect(await ask(origin, '{ blocks_aggregate { aggregate { count } } }')).toEqual({
    blocks_aggregate: { aggregate: { count: 35 } },
  })
  expect(await listDeclaredIndexes(reading, parent)).toEqual([{ name: 'by_parent', isBuilt: true }])
  expect(await readPartitionSizes(reading, 'l1')).toEqual(await readPartitionSizes(database, 'l1'))
})
