/** After these, the same request can succeed. `disconnected` is the client's own, and the rest are the server's. */
const PASSING = ['disconnected', 'unavailable', 'time-limit-exceeded', 'rate-limit-exceeded', 'unexpected']

/** Why the feed could not be read. */
export class FeedError extends Error {
  override readonly name = 'FeedError'
  /** Whether trying again cannot help. Only such errors are thrown. */
  readonly isLasting: boolean

  constructor(
    /** Such as `history-incomplete`, `invalid-cursor`, `validation-failed`, `access-denied` or `disconnected`. */
    readonly code: string,
    message: string,
  ) {
    super(message)
    this.isLasting = !PASSING.includes(code)
  }
}
