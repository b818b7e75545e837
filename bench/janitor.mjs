// Times a janitor's pass over a small and a large table of blocks.
import { pino } from 'pino'
import { audit } from '../dist/janitor/partitions/housekeeping.js'
import { review } from '../dist/janitor/review/review.js'
import { migrate } from '../dist/postgres/migrations.js'
import { registerChain } from '../dist/store/catalog/chains.js'
import { Database } from '../dist/store/database.js'
import { PartitionMaker } from '../dist/store/partitions/partitions.js'
import { median, withRig } from './rig.mjs'

await withRig(async (rig) => {
  const times = []
  for (const blocks of [200_000, 20_000_000]) {
    const url = await rig.database()
    const database = new Database({ url })
    await migrate(database)
    await registerChain(database, { name: 'l1', id: '', rpcEndpoint: '', partitionSize: 10_000_000 })
    await new PartitionMaker(database, 'l1', 10_000_000).ensure({ first: 1, last: blocks })
    await rig.sql(
      url,
      `INSERT INTO blocks SELECT 'l1', n, n::text, NULL, to_timestamp(n), 'eosio' FROM generate_series(1, ${blocks}) n;
      UPDATE internal.progress SET floor = 1, tip = ${blocks}, stored = internal.span(1, ${blocks}), wanted = '{[1,)}';
      ANALYZE blocks`,
    )
    const chain = { database, name: 'l1', settings: {}, log: pino() }
    const passes = []
    for (let pass = 0; pass < 21; pass++) {
      const startedAt = performance.now()
      await audit(chain)
      await review(chain, new AbortController().signal)
      passes.push(performance.now() - startedAt)
    }
    times.push(median(passes))
    console.log(`${blocks} blocks: ${median(passes).toFixed(1)} ms a pass`)
    await database.close()
  }
  console.log(`ratio: ${(times[1] / times[0]).toFixed(2)}`)
})
