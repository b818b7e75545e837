import { type Query, type ReadPool, through } from '../postgres/read-pool.js'
import { Refusal } from '../runtime/refusal.js'

interface Job {
  run(query: Query): Promise<void>
  fail(error: unknown): void
}

/** After this long, the jobs that still wait get a snapshot of their own, so that a slow filter holds up few. */
const MOST_WAIT_MS = 250

const gathering = new WeakMap<ReadPool, Job[]>()

/**
 * Like `readCurrent`, for the many feeds that one commit wakes. They take turns on one snapshot, in which each
 * statement runs once: the chain's bounds and gaps for all, and the rows for those with the same filters.
 */
export function readShared<Result>(pool: ReadPool, work: (query: Query) => Promise<Result>): Promise<Result> {
  const jobs = gathering.get(pool) ?? []
  if (jobs.length === 0) {
    gathering.set(pool, jobs)
    setImmediate(() => {
      gathering.delete(pool)
      void runTogether(pool, jobs)
    })
  }
  return new Promise((resolve, fail) => jobs.push({ run: (query) => work(query).then(resolve), fail }))
}

async function runTogether(pool: ReadPool, jobs: Job[]): Promise<void> {
  if (jobs.length === 0) return
  let running: Job | undefined
  let timer: NodeJS.Timeout | undefined
  try {
    await pool.readCurrent(async (query) => {
      const once = remembering(query)
      timer ??= setTimeout(() => void runTogether(pool, jobs.splice(0)), MOST_WAIT_MS)
      // A job is still running here if the replica failed under it, and the primary has taken over.
      for (running ??= jobs.shift(); running; running = jobs.shift())
        await running
          .run(once)
          .catch((error) => (error instanceof Refusal ? running?.fail(error) : Promise.reject(error)))
    })
  } catch (error) {
    // A statement that fails spoils its snapshot, but is no fault of the other jobs.
    for (const job of running ? [running] : jobs.splice(0)) job.fail(error)
  }
  clearTimeout(timer)
  await runTogether(pool, jobs.splice(0))
}

function remembering(query: Query): Query {
  const answers = new Map<string, Promise<unknown[]>>()
  return through(query, <Row>(text: string, values?: unknown[]) => {
    const key = JSON.stringify([text, values])
    if (!answers.has(key)) answers.set(key, query(text, values))
    return answers.get(key) as Promise<Row[]>
  })
}
