import { printable } from '../../runtime/redact.js'
import { lacksShards } from '../../server/operations/cluster.js'
import { listChains } from '../../store/catalog/chains.js'
import { describeSnapshot } from '../../store/state/snapshots.js'
import type { Context } from '../context.js'
import { describeCluster, describeDisk, describeOmissions } from '../disk-text.js'
import { count, duration, size } from '../figures.js'
import { describeConsumer, describeGap, describeProblem } from '../problem-text.js'
import { diagnoseChain, reportOn, type StatusReport } from '../status-report.js'

const STALE_HEAD = ', as last recorded: no node answers'
const STALE_SIZES = 'while a worker is down, partitions have the size that was last recorded, or 0'

/** Shows every stored chain. The JSON is that of the present one, with the rest under `other_chains`. */
export async function status(context: Context, { json }: { json?: boolean }): Promise<void> {
  const database = await context.database()
  const chain = await context.storedChainName()
  const known = await listChains(database)
  const names = known.filter(({ name, state }) => state === 'stored' && name !== chain).map(({ name }) => name)
  for (const { name } of known.filter(({ state }) => state === 'removing'))
    context.log.warn(`${name} is partly removed: run \`shipgraph chains remove ${name}\` to the end`)
  const [present, ...rest] = await Promise.all([chain, ...names].map((name) => reportOn(context, name, name === chain)))
  const others = rest.filter((report) => report !== undefined)
  // An indexer that cannot start has problems, and no chain yet.
  const problems = present?.problems ?? (await diagnoseChain(context, chain, false)).problems
  if (json) {
    context.print(JSON.stringify({ chain, ...present, problems, other_chains: others }, null, 2))
  } else {
    const first = present ? describe(present) : section('problems', problems.flatMap(describeProblem), [])
    const parts = [first, ...others.map(describe)].filter((lines) => lines.length > 0)
    if (parts.length > 0) context.print(parts.map((lines) => lines.map(printable).join('\n')).join('\n\n'))
  }
  if (present) return
  const advice = problems.length > 0 ? 'its indexer is held up by the problems above' : 'run `shipgraph start`'
  throw new Error(`nothing is stored for CHAIN_NAME=${chain} yet: ${advice}`)
}

function section(title: string, lines: string[], ifEmpty = ['none']): string[] {
  return (lines.length > 0 ? lines : ifEmpty).map((line, index) => (index === 0 ? title : '').padEnd(14) + line)
}

function stateOf({ head_syncer_running, problems }: StatusReport): string {
  if (problems.some(({ severity }) => severity === 'Error')) return 'not being indexed'
  return head_syncer_running ? 'being indexed' : 'with no indexer running'
}

function describeLoad({ unreadable, from_snapshot, rows, done }: StatusReport['state_loads'][number]): string {
  if (unreadable) return `unreadable, since ${unreadable}`
  return from_snapshot
    ? `from the whole state in block ${from_snapshot}`
    : `${count(rows)} rows read${done ? '' : ' so far'}`
}

function describe(status: StatusReport): string[] {
  const { done_blocks, left_blocks, jobs, seconds_left } = status.backfill
  const pace = seconds_left ? `about ${duration(seconds_left)} left` : 'time left unknown'
  const checked = status.lower_bound ? `, checked up to ${status.lower_bound}` : ''
  const snapshots = status.snapshots.map((one) => `${describeSnapshot(one)}; add a SHiP endpoint that has it in full`)
  return [
    ...section('chain', [`${status.chain}, ${stateOf(status)}`]),
    ...section('problems', status.problems.flatMap(describeProblem)),
    ...section('head', [`${status.head_block}, lag ${status.lag_blocks}${status.head_is_stale ? STALE_HEAD : ''}`]),
    ...section('irreversible', [`${status.irreversible_block}`]),
    ...section('stored', status.last_block ? [`${status.first_block} to ${status.last_block}${checked}`] : []),
    ...section('gaps', status.gaps.map(describeGap)),
    ...section('snapshots', snapshots, []),
    ...section(
      'backfill',
      left_blocks > 0
        ? [`${count(done_blocks)} blocks done, ${count(left_blocks)} to go, ${jobs} jobs running, ${pace}`]
        : [],
    ),
    ...section(
      'whitelist',
      status.whitelist.map(
        ({ app_name, contract, why_not_ready: why }) =>
          `${app_name}: ${contract}, ${why ? `not ready, ${why}` : 'ready'}`,
      ),
    ),
    ...section(
      'state loads',
      status.state_loads.map((load) => `${load.contract} ${load.table}: ${describeLoad(load)}`),
    ),
    ...section('consumers', status.consumers.map(describeConsumer), []),
    ...section(
      'new indexes',
      status.index_builds.map(({ index, partitions_left: left }) =>
        left > 0 ? `${index}: ${count(left)} partitions to go` : `${index}: built, and about to be attached`,
      ),
      [],
    ),
    ...section('omitted', describeOmissions(status), []),
    ...section('disk', [...describeDisk(status.disk), ...(lacksShards(status.cluster) ? [STALE_SIZES] : [])]),
    ...section('cluster', status.cluster ? describeCluster(status.cluster) : [], []),
    ...section(
      'partitions',
      status.partitions.map(
        ({ first_block, last_block, bytes, tablespace, sealed }) =>
          `${first_block} to ${last_block}: ${size(bytes)}${tablespace ? ` in ${tablespace}` : ''}` +
          (sealed ? ', sealed' : ''),
      ),
    ),
  ]
}
