import { printable } from '../../runtime/redact.js'
import { sleep } from '../../runtime/waiting.js'
import { readSnapshot } from '../../store/progress.js'
import { type ChainStatus, readStatus } from '../../store/status.js'
import type { Context } from '../context.js'
import { count, duration, size } from '../figures.js'

const SAMPLE_MS = 2000

export async function status(context: Context, { json }: { json?: boolean }): Promise<void> {
  const database = await context.database()
  const chain = await context.storedChainName()
  const read = async (): Promise<ChainStatus> => {
    const found = await readSnapshot(database, (session) => readStatus(session, chain))
    if (!found) throw new Error(`nothing is stored for CHAIN_NAME=${chain} yet: run \`shipgraph start\``)
    return found
  }
  let now = await read()
  let secondsLeft: number | null = now.backfill.left_blocks === 0 ? 0 : null
  if (now.backfill.jobs > 0) {
    const before = now.backfill.left_blocks
    await sleep(SAMPLE_MS, context.signal)
    now = await read()
    const left = now.backfill.left_blocks
    secondsLeft = left < before ? Math.ceil((left * SAMPLE_MS) / 1000 / (before - left)) : null
  }
  if (json) context.print(JSON.stringify({ ...now, backfill: { ...now.backfill, seconds_left: secondsLeft } }, null, 2))
  else for (const line of describe(now, secondsLeft)) context.print(printable(line))
}

function describe(status: ChainStatus, secondsLeft: number | null): string[] {
  const { done_blocks, left_blocks, jobs } = status.backfill
  const section = (title: string, lines: string[]): string[] =>
    (lines.length > 0 ? lines : ['none']).map((line, index) => (index === 0 ? title : '').padEnd(14) + line)
  const pace = secondsLeft ? `about ${duration(secondsLeft)} left` : 'time left unknown'
  return [
    ...section('chain', [
      `${status.chain}, ${status.head_syncer_running ? 'being indexed' : 'with no indexer running'}`,
    ]),
    ...section('head', [`${status.head_block}, lag ${status.lag_blocks}`]),
    ...section('irreversible', [`${status.irreversible_block}`]),
    ...section(
      'stored',
      status.last_block ? [`${status.first_block} to ${status.last_block}, checked up to ${status.lower_bound}`] : [],
    ),
    ...section(
      'gaps',
      status.gaps.map(
        (gap) => `${gap.first_block} to ${gap.last_block} ${gap.reason}${gap.contract ? ` for ${gap.contract}` : ''}`,
      ),
    ),
    ...section(
      'backfill',
      left_blocks > 0
        ? [`${count(done_blocks)} blocks done, ${count(left_blocks)} to go, ${jobs} jobs running, ${pace}`]
        : [],
    ),
    ...section(
      'whitelist',
      status.whitelist.map(
        (entry) =>
          `${entry.app_name}: ${entry.contract}, ${entry.history_ready ? 'ready' : `not ready, ${count(entry.left_blocks)} blocks to go`}`,
      ),
    ),
    ...section(
      'state loads',
      status.state_loads.map(
        (load) =>
          `${load.contract} ${load.table}: ${load.unreadable ? `unreadable, since ${load.unreadable}` : `${count(load.rows)} rows read${load.done ? '' : ' so far'}`}`,
      ),
    ),
    ...section(
      'partitions',
      status.partitions.map(
        (part) =>
          `${part.first_block} to ${part.last_block}: ${size(part.bytes)}${part.tablespace ? ` in ${part.tablespace}` : ''}`,
      ),
    ),
  ]
}
