// Weighs six laps in partitions of 310 blocks, as they are written and once the janitor has sealed them.
import { setTimeout as sleep } from 'node:timers/promises'
import { withRig } from './rig.mjs'

const LAPS = 6
const PATIENCE_MS = 600_000
/** `most` is the target, in bytes an action. */
const CASES = {
  'nothing omitted': { env: {}, most: 930 },
  'all three omissions': { env: { OMIT: 'receipts,data-index,old-deltas' }, most: 600 },
}

const BYTES = `
  SELECT pg_partition_root(oid)::text AS name, sum(pg_table_size(oid))::float8 / (SELECT count(*) FROM actions) AS bytes
  FROM pg_class WHERE relnamespace = 'partitions'::regnamespace AND relkind IN ('r', 'i') GROUP BY 1 ORDER BY 2 DESC`
const UNSEALED = `SELECT FROM internal.partitions JOIN internal.progress USING (chain)
  WHERE last_block <= irreversible AND sealed_at IS NULL`

await withRig(async (rig) => {
  const node = await rig.script('node.mjs', { laps: LAPS })
  const totals = {}
  for (const [name, { env, most }] of Object.entries(CASES)) {
    const url = await rig.database()
    const setup = { url, node, contracts: node.contracts, env: { PARTITION_SIZE: '310', ...env } }
    const weigh = async () => {
      const parts = Object.fromEntries((await rig.sql(url, BYTES)).map(({ name, bytes }) => [name, bytes]))
      return { ...parts, all: Object.values(parts).reduce((sum, bytes) => sum + bytes) }
    }
    await rig.index(setup)
    const written = await weigh()
    const { child, exited } = rig.shipgraph(['start'], setup)
    for (const deadline = Date.now() + PATIENCE_MS; (await rig.sql(url, UNSEALED)).length > 0; await sleep(500))
      if (Date.now() > deadline) throw new Error('the janitor has not sealed every final partition')
    child.kill()
    await exited
    const sealed = await weigh()
    console.log(`Bytes an action, with ${name}:`)
    rig.report(
      Object.fromEntries(Object.keys(sealed).map((part) => [part, { written: written[part], sealed: sealed[part] }])),
    )
    totals[name] = { written: written.all, sealed: sealed.all, target: most }
  }
  rig.report(totals)
  if (Object.values(totals).some(({ sealed, target }) => sealed > target)) process.exitCode = 1
})
