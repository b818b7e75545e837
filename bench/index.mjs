// Times the real `shipgraph index` beside its baselines. LAPS scales the length, and RUNS is how many give each median.
import { abieos, copy, drain } from './baselines.mjs'
import { median, withRig } from './rig.mjs'

const [LAPS, RUNS] = [Number(process.env.LAPS ?? 4), Number(process.env.RUNS ?? 3)]
const SIZES = `
  SELECT name, round(sum(pg_total_relation_size(relid)) / (SELECT count(*) FROM internal.actions)) AS bytes_an_action
  FROM unnest('{internal.actions,internal.account_blocks,transactions,table_deltas,blocks}'::regclass[]) name,
    pg_partition_tree(name)
  GROUP BY name`

await withRig(async (rig) => {
  const results = {}
  for (const [name, laps, env] of [
    ['all contracts', LAPS],
    ['all, with omissions', LAPS, { OMIT: 'receipts,data-index' }],
    ['one contract', Math.round(3.75 * LAPS)],
    ['an absent contract', Math.round(18.75 * LAPS)],
  ]) {
    const node = await rig.script('node.mjs', { laps })
    const contracts = { 'one contract': [node.one], 'an absent contract': ['nobody'] }[name] ?? node.contracts
    const runs = []
    for (let run = 0; run < RUNS; run++) {
      const url = await rig.database()
      const { seconds, peakMb } = await rig.index({ url, node, contracts, env })
      const figures = { shipgraph: node.head / seconds, peakMb }
      if (name === 'all contracts' && run === 0) console.table(await rig.sql(url, SIZES))
      const baseline =
        name === 'all contracts'
          ? { copy: await copy(url, rig.folder, node.head) }
          : name === 'an absent contract'
            ? { drain: await drain(node) }
            : {}
      runs.push({ ...figures, ...baseline, abieos: await abieos(node, Math.min(node.head, 600), contracts) })
    }
    const medians = Object.fromEntries(Object.keys(runs[0]).map((key) => [key, median(runs.map((run) => run[key]))]))
    const ratios = ['abieos', 'copy', 'drain'].flatMap((key) =>
      medians[key] ? [[`× ${key}`, median(runs.map((run) => run.shipgraph / run[key]))]] : [],
    )
    results[name] = { blocks: node.head, ...medians, ...Object.fromEntries(ratios) }
    node.child.kill()
  }
  console.log('Blocks a second, start-up included:')
  rig.report(results)
})
