import { type Problems, withAdvice } from '../runtime/problems.js'

/** Tells whether a job is still to be done. It is not once it has got any further, whoever worked on it. */
type IsDue<Plan> = (plan: Plan) => boolean

interface Outcome<Plan> {
  isDue: IsDue<Plan>
  dueAt: number
  /** How often it has been run to its end. */
  finishes: number
}

/** A fork can undo a job's work now and then. */
const FINISHES_OF_A_LOOP = 3
/** A job counts as done for good once it has not come back for this long. */
const SETTLED_AFTER_MS = 10_000

/**
 * Follows the jobs of one kind that a worker has run. A job's problem goes when the job is done or no longer needed,
 * and never because other jobs succeed. A job that ends well and is then due again, over and over, is a problem too.
 */
export class JobOutcomes<Plan> {
  private readonly outcomes = new Map<string, Outcome<Plan>>()

  /** `looping` says what it means if a job of this kind keeps coming back. */
  constructor(
    private readonly problems: Problems,
    private readonly looping: { cause: string; advice: string },
  ) {}

  /** Whether some job has a problem, which only another look at the plan can end. */
  get hasProblems(): boolean {
    return this.problems.list().some(({ task }) => this.outcomes.has(task))
  }

  began(task: string, isDue: IsDue<Plan>): void {
    this.outcomes.set(task, { isDue, dueAt: Date.now(), finishes: this.outcomes.get(task)?.finishes ?? 0 })
  }

  finished(task: string): void {
    const outcome = this.outcomes.get(task)
    if (!outcome) return
    outcome.dueAt = Date.now()
    if (++outcome.finishes < FINISHES_OF_A_LOOP) this.problems.succeeded(task)
    else this.problems.failed(task, withAdvice(new Error(this.looping.cause), this.looping.advice))
  }

  /** Ends the problems of the jobs that the plan no longer has. */
  compareWith(plan: Plan): void {
    for (const [task, outcome] of this.outcomes) {
      if (outcome.isDue(plan)) continue
      const isSettled = Date.now() - outcome.dueAt > SETTLED_AFTER_MS
      if (isSettled || outcome.finishes < FINISHES_OF_A_LOOP) this.problems.succeeded(task)
      if (isSettled) this.outcomes.delete(task)
    }
  }
}
