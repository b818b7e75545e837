import { type Range, Ranges } from '../../runtime/ranges.js'
import type { Coverage, EntryRanges } from '../../store/gaps/coverage.js'
import type { Entry } from '../../whitelist/manifest.js'

/** A range in which the same entries are wanted throughout. */
export interface Job extends Range {
  entries: Entry[]
  /** Set if stored data is to be replaced: that of one contract, or of '*'. */
  rewrite?: string
  /** Set if the blocks are stored in full, so that a node's whole state must not take the place of one. */
  inFull?: boolean
}

const [SHORTEST_JOB, LONGEST_JOB, JOBS_A_RANGE] = [64, 50_000, 16]

/**
 * The next job among the blocks that are `free`. Missing blocks come before rewrites, and short ranges before
 * long ones, so that a small hole is not left waiting behind weeks of history.
 */
export function planJob(coverage: Coverage, free: Ranges, fillOnly = free): Job | undefined {
  const open = free.intersect(coverage.kept).minus(coverage.progress.unavailable)
  const gap = shortest(coverage.lacking.intersect(open).intersect(fillOnly))
  if (gap) return cut(gap, coverage.entries, (entry) => coverage.lackedBy(entry))
  for (const [contract, blocks] of coverage.rewrites) {
    const due = blocks.intersect(open).intersect(contract === '*' ? fillOnly : free)
    const full = shortest(due.minus(coverage.progress.snapshots))
    const range = full ?? shortest(due)
    if (!range) continue
    const entries = contract === '*' ? coverage.entries : coverage.entriesFor(contract)
    const job = cut(range, entries, rewritable)
    return {
      ...job,
      rewrite: contract,
      inFull: full !== undefined,
      entries: contract === '*' ? job.entries : job.entries.map((entry) => ({ ...entry, contract })),
    }
  }
  return undefined
}

/** The entries with which one block is stored again. */
export function entriesAt(coverage: Coverage, block: number): Entry[] {
  return cut({ first: block, last: block }, coverage.entries, rewritable).entries
}

const rewritable = ({ wanted, covered }: EntryRanges): Ranges => wanted.plus(covered)

function shortest({ parts }: Ranges): Range | undefined {
  return parts.toSorted((a, b) => a.last - a.first - (b.last - b.first))[0]
}

function cut({ first, last }: Range, entries: EntryRanges[], blocksOf: (entry: EntryRanges) => Ranges): Job {
  const size = Math.max(SHORTEST_JOB, Math.min(LONGEST_JOB, Math.ceil((last - first + 1) / JOBS_A_RANGE)))
  const job: Job = { first, last: Math.min(last, first + size - 1), entries: [] }
  for (const ranges of entries) {
    const next = blocksOf(ranges).within(first).parts[0]
    if (!next) continue
    if (next.first === first) job.entries.push({ ...ranges.entry, startBlock: 0 })
    job.last = Math.min(job.last, next.first === first ? next.last : next.first - 1)
  }
  return job
}

export const blocksIn = ({ first, last }: Range): Ranges => Ranges.span(first, last)

/** The blocks in order, at most `size` at a time. */
export function* slices({ parts }: Ranges, size: number): Generator<Range> {
  for (const { first, last } of parts) {
    for (let start = first; start <= last; start += size) yield { first: start, last: Math.min(last, start + size - 1) }
  }
}
