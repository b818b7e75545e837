// Upgrades ten laps that the last release wrote. It times the first answer, and asks on until the conversion is over.
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { releaseFolder } from '../scripts/last-release.mjs'
import { withRig } from './rig.mjs'

const [LAPS, MOST_SECONDS, PATIENCE_MS] = [10, 5, 900_000]
const QUERY = `{
  a: actions(where: {account: {_eq: "mining.game"}}, limit: 20) { global_sequence transaction { block_num } }
  b: actions(where: {action: {_eq: "issue"}}, order_by: {global_sequence: desc}, limit: 20) { data }
  c: table_deltas(where: {table: {_eq: "accounts"}}, order_by: {block_num: desc}, limit: 20) { data }
}`
const UNCONVERTED = `
  SELECT FROM pg_index WHERE NOT indisvalid
  UNION ALL SELECT FROM internal.progress WHERE names_listed IS NOT TRUE OR deletes_unlisted_to > 0
  UNION ALL SELECT FROM internal.partitions JOIN internal.progress USING (chain)
  WHERE last_block <= irreversible AND sealed_at IS NULL`

await withRig(async (rig) => {
  const node = await rig.script('node.mjs', { laps: LAPS })
  const env = { PARTITION_SIZE: '310', CACHE_MB: '0' }
  const setup = { url: await rig.database(), node, contracts: node.contracts, env }
  await rig.index({ ...setup, main: join(releaseFolder(), 'dist/cli/main.js') })

  const startedAt = performance.now()
  const origin = await rig.shipgraph(['start'], setup).origin
  const ask = async () =>
    (await fetch(`${origin}/v1/graphql`, { method: 'POST', body: JSON.stringify({ query: QUERY }) })).text()
  const isWhole = (answer) =>
    Object.values(JSON.parse(answer).data ?? { none: [] }).every(({ length }) => length === 20)
  const elapsedMs = () => performance.now() - startedAt
  let first = await ask()
  for (; !isWhole(first) && elapsedMs() < PATIENCE_MS; await sleep(20)) first = await ask()

  const figures = { 'first answer, s': elapsedMs() / 1000, answers: 0, 'other answers': 0, 'slowest, ms': 0 }
  for (; (await rig.sql(setup.url, UNCONVERTED)).length > 0; await sleep(200)) {
    if (elapsedMs() > PATIENCE_MS) throw new Error('the conversion has not ended')
    const askedAt = performance.now()
    figures[(await ask()) === first ? 'answers' : 'other answers']++
    figures['slowest, ms'] = Math.max(figures['slowest, ms'], performance.now() - askedAt)
  }
  rig.report({ upgrade: { ...figures, 'converted after, s': elapsedMs() / 1000 } })
  if (figures['first answer, s'] > MOST_SECONDS || figures['other answers'] > 0) process.exitCode = 1
})
