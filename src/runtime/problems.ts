import { messageOf } from './errors.js'

/** A task that keeps failing. */
export interface Problem {
  /** What is being done, such as 'following the head'. */
  task: string
  cause: string
  since: Date
  /** What the operator can do about it. */
  advice: string | undefined
}

/** An error whose thrower knows what mends it. The message stays the cause in the original's words. */
export function withAdvice<Failure extends Error>(error: Failure, advice: string): Failure {
  return Object.assign(error, { advice })
}

/** The tasks of this process that have failed since they last succeeded. */
export class Problems {
  private readonly failing = new Map<string, Problem>()

  failed(task: string, error: unknown): void {
    const since = this.failing.get(task)?.since ?? new Date()
    this.failing.set(task, { task, cause: messageOf(error), since, advice: (error as { advice?: string }).advice })
  }

  succeeded(task: string): void {
    this.failing.delete(task)
  }

  list(): Problem[] {
    return [...this.failing.values()]
  }
}
