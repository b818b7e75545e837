import { adviceFor } from './advice.js'
import { messageOf } from './errors.js'
import { printable } from './redact.js'
import { withoutSecrets } from './secrets.js'

/*
 * Retry loops keep a process alive through any fault, and so they can also hide one. Each loop therefore tells this
 * list of every failure and every success. What goes on failing is copied to Postgres for other processes, and is
 * shown by the health route, the metrics, the console and `status`. Whoever calls `failed` must call `succeeded` as
 * soon as the task works, is no longer needed, or has passed to another process.
 */

/** 'Error': no new block is stored while it lasts. 'Warning': other work is held up. */
export type Severity = 'Warning' | 'Error'

/** A task that keeps failing. */
export interface Problem {
  /** What is being done, such as 'following the head'. */
  task: string
  severity: Severity
  cause: string
  since: Date
  /** What the operator can do about it. */
  advice: string
}

interface Failing {
  problem: Problem
  /** Whether it failed again long after its first failure. */
  lasts: boolean
  /** When it last met an error, as opposed to only waiting. */
  erredAt: number | undefined
}

const LASTING_AFTER_MS = 8000
/** An error says more than the wait of the try that follows it, so it stays the cause for this long. */
const ERROR_MEMORY_MS = 30_000
const MOST_SHOWN = 20
const LONGEST_TEXT = 600

/** An error whose thrower knows what mends it. The message stays the cause in the original's words. */
export function withAdvice<Failure extends Error>(error: Failure, advice: string): Failure {
  return Object.assign(error, { advice })
}

/** The tasks of this process that have failed since they last succeeded. */
export class Problems {
  private readonly failing = new Map<string, Failing>()
  private secrets: string[] = []

  constructor(private readonly lastingAfterMs = LASTING_AFTER_MS) {}

  /** Keeps these out of every cause. */
  hide(secrets: string[]): void {
    this.secrets = secrets
  }

  failed(task: string, error: unknown, severity: Severity = 'Warning'): void {
    this.record(task, error, severity, Date.now())
  }

  /** For a failure that no loop tries again, so that it is shown at once. */
  happened(task: string, error: unknown): void {
    this.record(task, error, 'Warning', Date.now(), true)
  }

  /** For a task that has work and gets nowhere, though nothing throws. */
  waits(task: string, reason: Error, severity: Severity = 'Warning'): void {
    const known = this.failing.get(task)
    if (known?.erredAt && Date.now() - known.erredAt < ERROR_MEMORY_MS) known.lasts ||= this.isOld(known.problem.since)
    else this.record(task, reason, severity, undefined)
  }

  succeeded(task: string): void {
    this.failing.delete(task)
  }

  /** With those whose failure may be a passing one. */
  list(): Problem[] {
    return [...this.failing.values()].map(({ problem }) => problem)
  }

  /** Those that an operator is told of. */
  lasting(): Problem[] {
    return worstFirst([...this.failing.values()].filter(({ lasts }) => lasts).map(({ problem }) => problem))
  }

  isLasting(task: string): boolean {
    return this.failing.get(task)?.lasts ?? false
  }

  private record(task: string, error: unknown, severity: Severity, erredAt: number | undefined, lasts = false): void {
    const since = this.failing.get(task)?.problem.since ?? new Date()
    const cause = shortened(withoutSecrets(messageOf(error) || String(error), this.secrets))
    const problem = { task: shortened(task), severity, cause, since, advice: shortened(adviceFor(error)) }
    this.failing.set(task, { problem, lasts: lasts || this.isOld(since), erredAt })
  }

  private isOld(since: Date): boolean {
    return Date.now() - since.getTime() >= this.lastingAfterMs
  }
}

/** Errors before warnings, then the oldest first, and no more than a reader can take in. */
export function worstFirst<Shown extends Problem>(problems: Shown[]): Shown[] {
  const rank = ({ severity }: Problem): number => (severity === 'Error' ? 0 : 1)
  return problems.toSorted((a, b) => rank(a) - rank(b) || a.since.getTime() - b.since.getTime()).slice(0, MOST_SHOWN)
}

/** A plugin's error may hold anything, and Postgres takes neither NUL nor half of a surrogate pair. */
function shortened(text: string): string {
  const line = printable(text.slice(0, LONGEST_TEXT + 1).replace(/\s+/g, ' '))
  const isCut = Math.max(text.length, line.length) > LONGEST_TEXT
  return (isCut ? `${line.slice(0, LONGEST_TEXT)}…` : line).replace(/\p{Surrogate}/gu, '\ufffd')
}
