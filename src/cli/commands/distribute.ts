import { messageOf, UsageError } from '../../runtime/errors.js'
import { printable } from '../../runtime/redact.js'
import { asOnlyConversion, Conversion, type Progress } from '../../store/citus/conversion/conversion.js'
import { type Move, type Plan, planConversion, type Upkeep } from '../../store/citus/conversion/plan.js'
import type { Context } from '../context.js'
import { count, duration, Rate, size } from '../figures.js'

interface Options {
  dryRun?: boolean
  shards?: number
  cancel?: boolean
}

/** Where there is no terminal, a stage that lasts gets a line this often. */
const LINE_EVERY_MS = 10_000
const OUTPACED = 'history changes too fast for the switch: this goes on until the backfill ends, or is stopped'

export async function distribute(context: Context, { dryRun, shards, cancel }: Options): Promise<void> {
  // It exits 0 only once it has run to the end, also after a signal.
  process.exitCode = 1
  const database = await context.database()
  const announcePlan = async (): Promise<Plan> => {
    const plan = await planConversion(database, shards)
    const steps = plan.isDistributed ? describeUpkeep(plan) : describeMove(plan, context)
    context.print(
      steps.length > 0
        ? 'distributing will:'
        : `history is already distributed, ${spread(plan)}: nothing is left to do`,
    )
    for (const step of steps) context.print(printable(`  ${step}`))
    return plan
  }
  if (dryRun) {
    await announcePlan()
    context.print('this was a dry run, so nothing has changed')
  } else {
    await asOnlyConversion(database, async () => {
      const plan = cancel ? undefined : await announcePlan()
      const conversion = new Conversion(database, context.signal, reporter(context, plan))
      const outcome = await carryOut(conversion, plan).catch((error) => {
        if (error instanceof UsageError) throw error
        const cause = context.signal.aborted ? 'it was stopped' : messageOf(error)
        throw new Error(`this is not finished (${cause}): run the same command to go on`, { cause: error })
      })
      context.output.show('')
      if (outcome) context.print(outcome)
    })
  }
  process.exitCode = 0
}

/** Without a plan, it cancels. Returns the last line. */
async function carryOut(conversion: Conversion, plan: Plan | undefined): Promise<string | undefined> {
  if (!plan) return (await conversion.cancel()) ? 'the conversion is cancelled' : 'there is no conversion to cancel'
  await conversion.run(plan)
  return plan.isDistributed && describeUpkeep(plan).length === 0 ? undefined : `history is distributed, ${spread(plan)}`
}

const some = (number: number, noun: string): string => `${count(number)} ${noun}${number === 1 ? '' : 's'}`
const spread = ({ shards, workers }: Plan): string => `in ${some(shards, 'shard')} on ${some(workers.length, 'worker')}`

function describeMove(move: Move, { settings }: Context): string[] {
  const { workers, shards, partitions, bytes, rows, copiedRows, typedIndexes, partialIndexes, tablespaces } = move
  return [
    `spread blocks, transactions, actions and table_deltas over ${shards} shards on ${workers.join(', ')}`,
    `move about ${some(rows, 'row')} in ${some(partitions, 'partition')}: ${size(bytes)} with their indexes, ` +
      `about ${size(Math.round(bytes / Math.min(shards, workers.length)))} for each worker`,
    copiedRows !== undefined && `go on from an earlier run, which has copied ${some(copiedRows, 'row')}`,
    'keep table_rows and all other tables on the coordinator',
    'pause indexing and queries for a moment at the end, and then drop the old tables',
    ...describeGrants(move),
    move.readersOfOwnViews.length > 0 &&
      `shut these out of your views, until you let them read what those read: ${move.readersOfOwnViews.join(', ')}`,
    typedIndexes.length > 0 && "leave the mappings' indexes on actions for the janitor to build again",
    partialIndexes.length > 0 && `leave out the indexes of single chains or partitions: ${partialIndexes.join(', ')}`,
    tablespaces.length > 0 && `put what lies in ${tablespaces.join(', ')} into each worker's default tablespace`,
    settings.COLD_TABLESPACE !== undefined && 'end the use of COLD_TABLESPACE, so take that setting away',
  ].filter((step) => step !== false)
}

const describeGrants = ({ readers }: Plan): string[] =>
  readers.length > 0 ? [`let ${readers.join(', ')} read the tables in internal that the workers need for them`] : []

const describeUpkeep = (plan: Upkeep): string[] => [
  ...describeGrants(plan),
  ...(plan.hasNewShards ? [`take the ${plan.shards} shards that history now has into use`] : []),
  ...(plan.hasOldTables ? ['drop the old tables, whose rows are on the workers'] : []),
]

function reporter({ output }: Context, plan: Plan | undefined): (progress: Progress) => void {
  const total = plan && !plan.isDistributed ? plan.rows : 0
  const rate = new Rate()
  const describe = (progress: Progress): string => {
    if (progress.stage === 'swapping') return 'switching to the distributed tables'
    if (progress.stage === 'waiting') return `waiting for another session or a worker (${progress.cause})`
    if (progress.stage === 'outpaced') return OUTPACED
    if (progress.stage !== 'copying') return `${progress.stage} tables: ${progress.done + 1} of ${progress.total}`
    const { rows } = progress
    const speed = rate.update(rows)
    const left = rows < total && speed > 0 ? `, ${duration((total - rows) / speed)} left` : ''
    return `copying: ${count(rows)} of about ${some(Math.max(rows, total), 'row')}${left}`
  }
  let last = { stage: '', at: 0 }
  return (progress) => {
    const text = describe(progress)
    if (progress.stage === 'outpaced') return output.log.warn(text)
    if (output.isTerminal) return output.show(text)
    if (progress.stage === last.stage && performance.now() - last.at < LINE_EVERY_MS) return
    last = { stage: progress.stage, at: performance.now() }
    output.log.info(text)
  }
}
