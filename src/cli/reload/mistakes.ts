import { withFallbackAdvice } from '../../runtime/advice.js'
import { messageOf } from '../../runtime/errors.js'
import type { Context } from '../context.js'

const ADVICE = 'mend the file and save it; until then, the last good version runs'

/** Shows what is wrong with some files, from the save that broke them to the one that mends them. */
export class Mistakes {
  private readonly task: string
  private shown: string | undefined

  /** `subject` is such as 'the plugins'. */
  constructor(
    private readonly context: Context,
    private readonly subject: string,
  ) {
    this.task = `reloading ${subject}`
  }

  found(error: unknown): void {
    const message = messageOf(error)
    this.context.problems.happened(this.task, withFallbackAdvice(error, ADVICE))
    if (message !== this.shown) this.context.log.error(`${message} (the last good version goes on)`)
    this.shown = message
  }

  mended(): void {
    this.context.problems.succeeded(this.task)
    if (this.shown !== undefined) this.context.log.info(`the mistake in ${this.subject} is mended`)
    this.shown = undefined
  }
}
