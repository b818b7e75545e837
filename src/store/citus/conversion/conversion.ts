// Moves history from this server's tables into tables that Citus distributes.
//
// The problem: it may be terabytes, the processes must keep running, and Citus takes neither our two levels of
// partitions nor a table that is being written.
//
// The idea: the old tables stay in use, and whole, until one short transaction at the end.
// 1. Distributed tables are staged beside them, and triggers note each block that changes from then on.
// 2. Short transactions copy the pending blocks: at first all, and then those that have changed meanwhile.
// 3. The rows of each partition are counted on both sides.
// 4. Once little changes between two rounds, the swap locks everybody out, copies the rest and exchanges the names. The
//    same commit makes every process write and read by shards (src/postgres/sharding.ts).
// 5. Once every worker has that commit, the old tables are dropped.
//
// What must stay true: a block of a staged leaf equals that of the old leaf, or it is pending, or it has a note. Each
// step looks at what is there, and commits its own progress, so a run can be killed anywhere.

import { sql } from 'kysely'
import { isLockWait } from '../../../postgres/migrations.js'
import { messageOf, UsageError } from '../../../runtime/errors.js'
import { Backoff } from '../../../runtime/waiting.js'
import type { Database, Transaction } from '../../database.js'
import { PARTITIONED } from '../../partitions/partitions.js'
import { awaitUsersOfHistory } from '../alter-history.js'
import { isDistributed } from '../layout.js'
import { createChangeLog, takeChanges, unwatch, watch } from './change-log.js'
import {
  awaitEarlierSteps,
  checkLeaf,
  copySlice,
  countCopiedRows,
  listUnchecked,
  nextSlice,
  useAllShardsAtOnce,
} from './copying.js'
import type { Plan } from './plan.js'
import { admitReaders } from './readers.js'
import { distributeFunctions, lockOutProcesses, refuseEditsOfActions, seedAnchors, seedMarks } from './shard-setup.js'
import { listIndexChanges, listLeafChanges, stageRoots } from './staging.js'
import {
  awaitsWorker,
  hasSchema,
  isDropped,
  LOCK_WAIT_MS,
  listStatements,
  RETIRED,
  recoverSteps,
  runEach,
  STAGED,
  type StepOptions,
  step,
  WORK,
} from './steps.js'
import { swap } from './swap.js'

type Counted = 'preparing' | 'checking' | 'dropping'

export type Progress =
  | { stage: Counted; done: number; total: number }
  | { stage: 'copying'; rows: number }
  | { stage: 'swapping' }
  | { stage: 'waiting'; cause: string }
  | { stage: 'outpaced' }

const MOST_TRIES = 12
/** About five minutes. */
const MOST_TRIES_OF_WORKER = 80
/** So many changed rows are copied with everybody locked out: few if the rounds get there, and never more than many. */
const FEW_ROWS = 20_000
const MANY_ROWS = 320_000
const LONGEST_LOCK_WAIT_MS = 24_000
const KEPT_WAITING = 'another session keeps history locked, so let the long transaction in pg_stat_activity end'

/** Runs `work` unless another process is converting. A transaction holds the lock, so a pooler will do. */
export function asOnlyConversion<Result>(database: Database, work: () => Promise<Result>): Promise<Result> {
  return database.transaction(async (transaction) => {
    if (!(await transaction.first(sql`SELECT WHERE pg_try_advisory_xact_lock(hashtext('shipgraph conversion'))`)))
      throw new UsageError('another `shipgraph distribute` is at work on this database: wait for it, or stop it')
    await recoverSteps(database)
    return work()
  })
}

export class Conversion {
  constructor(
    private readonly database: Database,
    private readonly signal: AbortSignal,
    private readonly report: (progress: Progress) => unknown = () => {},
  ) {}

  async run(plan: Plan): Promise<void> {
    if (!plan.isDistributed) await this.move(plan.shards)
    else {
      await this.step(async (transaction) => {
        await distributeFunctions(transaction)
        if (plan.hasNewShards) await lockOutProcesses(transaction, true)
        await refuseEditsOfActions(transaction)
        await admitReaders(transaction)
        if (!plan.hasNewShards) return
        await seedAnchors(transaction, 'internal')
        await seedMarks(transaction)
      })
    }
    // A worker that lacks the swap has no shard of this name.
    await this.step((transaction) => transaction.rows(sql`SELECT FROM internal.shards`))
    await this.dropSchemas([RETIRED, WORK])
  }

  /** Takes away all that an unfinished conversion has made. Returns false if there is none. */
  async cancel(): Promise<boolean> {
    if (await isDistributed(this.database))
      throw new UsageError('the database is distributed, which cannot be cancelled any more')
    if (!(await hasSchema(this.database, WORK))) return false
    // Without its list of leaves, no later run can go on from copies that are no longer followed.
    await this.step((transaction) => runEach(transaction, [`DROP TABLE IF EXISTS ${WORK}.leaves`]))
    for (const table of PARTITIONED) await this.step((transaction) => unwatch(transaction, table))
    await this.dropSchemas([STAGED, WORK])
    return true
  }

  private async move(shards: number): Promise<void> {
    await this.step(async (transaction) => {
      if (await hasSchema(transaction, WORK)) return
      await stageRoots(transaction, shards)
      await createChangeLog(transaction)
    })
    for (const table of PARTITIONED) await this.step((transaction) => watch(transaction, table))
    // The check comes once all is copied. What changes from then on is noted, or is counted by the swap.
    await this.catchUp()
    await this.check()
    await this.finish()
  }

  /** Goes on copying until the swap has found little enough left, and has got its locks. */
  private async finish(): Promise<void> {
    let [mostRows, lockWaitMs] = [FEW_ROWS, LOCK_WAIT_MS]
    const trySwap = async (): Promise<boolean> => {
      await this.report({ stage: 'swapping' })
      return this.once((transaction) => swap(transaction, mostRows), { lockWaitMs }).catch(async (error) => {
        // A longer wait holds up everybody, so it is only for transactions that are seen to end, as a backfill's do.
        const haveEnded = (): Promise<boolean> =>
          awaitUsersOfHistory(this.database, this.signal).then(
            () => true,
            () => false,
          )
        if (isLockWait(error) && (await haveEnded())) lockWaitMs = Math.min(2 * lockWaitMs, LONGEST_LOCK_WAIT_MS)
        throw error
      })
    }
    const rounds = async (): Promise<void> => {
      for (let before = Number.POSITIVE_INFINITY; ; ) {
        const changed = await this.catchUp()
        if (changed <= mostRows && (await trySwap())) return
        const isGaining = changed > mostRows && changed < before
        if (!isGaining && mostRows === MANY_ROWS) await this.report({ stage: 'outpaced' })
        if (!isGaining) mostRows = Math.min(2 * mostRows, MANY_ROWS)
        before = changed
      }
    }
    await this.patiently(rounds, () => this.followLeaves())
  }

  /** One round of copying. Returns how many rows had changed since the round before. */
  private async catchUp(): Promise<number> {
    for (const change of await this.step(listIndexChanges))
      await this.step((transaction) => runEach(transaction, [change]))
    const changed = await this.step(takeChanges)
    const copyNext = (): Promise<boolean> =>
      this.patiently(
        () => this.once(copyNextSlice),
        () => this.followLeaves(),
      )
    await this.followLeaves()
    while (await copyNext()) await this.report({ stage: 'copying', rows: await countCopiedRows(this.database) })
    return changed
  }

  private async followLeaves(): Promise<void> {
    await this.each('preparing', await listLeafChanges(this.database), (change) =>
      this.step(change).catch(unlessDropped),
    )
  }

  private async check(): Promise<void> {
    const differing: string[] = []
    await this.each('checking', await listUnchecked(this.database), async (leaf) => {
      const compare = async (transaction: Transaction): Promise<void> => {
        await awaitEarlierSteps(transaction)
        if (!(await checkLeaf(transaction, leaf))) differing.push(leaf.name)
      }
      await this.patiently(() => this.once(compare, { isolation: 'REPEATABLE READ' })).catch(unlessDropped)
    })
    if (differing.length > 0)
      throw new Error(`the copies of ${differing.join(', ')} do not have the rows of the originals, and will be redone`)
  }

  /** One table at a time, since a transaction can hold only so many locks. Nothing is dropped by CASCADE. */
  private async dropSchemas(schemas: string[]): Promise<void> {
    const drops = await listStatements(
      this.database,
      sql`SELECT format('DROP TABLE IF EXISTS %I.%I', nspname, relname) FROM pg_class
        JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = ANY (${schemas}) AND relkind IN ('r', 'p')
        ORDER BY relispartition DESC, relkind DESC`,
    )
    await this.each('dropping', drops, (drop) => this.step((transaction) => runEach(transaction, [drop])))
    if (!(await hasSchema(this.database, WORK))) return
    const rest = [`DROP FUNCTION ${WORK}.note_change`, ...schemas.map((schema) => `DROP SCHEMA ${schema}`)]
    await this.step((transaction) => runEach(transaction, rest))
  }

  private async each<Item>(stage: Counted, items: Item[], work: (item: Item) => Promise<unknown>): Promise<void> {
    for (const [done, item] of items.entries()) {
      await this.report({ stage, done, total: items.length })
      await work(item)
    }
  }

  private step<Result>(work: (transaction: Transaction) => Promise<Result>): Promise<Result> {
    return this.patiently(() => this.once(work))
  }

  private once<Result>(work: (transaction: Transaction) => Promise<Result>, options?: StepOptions): Promise<Result> {
    this.signal.throwIfAborted()
    return step(this.database, work, options)
  }

  /** Tries again while a session is in the way or a worker is away, and after `onDropped` if a partition is gone. */
  private async patiently<Result>(work: () => Promise<Result>, onDropped?: () => Promise<void>): Promise<Result> {
    const backoff = new Backoff(500)
    for (let tries = 1; ; tries++) {
      try {
        return await work()
      } catch (error) {
        const isWait = isLockWait(error) || awaitsWorker(error)
        if (!(isWait || (onDropped && isDropped(error)))) throw error
        if (tries >= (awaitsWorker(error) ? MOST_TRIES_OF_WORKER : MOST_TRIES)) {
          // Without its code, so that an outer call does not try it all again.
          const cause = isLockWait(error) ? KEPT_WAITING : messageOf(error)
          throw isWait ? new Error(cause, { cause: error }) : error
        }
        if (!isWait) await onDropped?.()
        else {
          await this.report({ stage: 'waiting', cause: messageOf(error) })
          await backoff.wait(this.signal)
          await recoverSteps(this.database)
        }
      }
    }
  }
}

function unlessDropped(error: unknown): void {
  if (!isDropped(error)) throw error
}

async function copyNextSlice(transaction: Transaction): Promise<boolean> {
  const slice = await nextSlice(transaction)
  if (!slice) return false
  if (slice.isFull) await useAllShardsAtOnce(transaction)
  await awaitEarlierSteps(transaction)
  await copySlice(transaction, slice)
  return true
}
