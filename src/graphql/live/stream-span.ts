const MOST_AFTER_TIMEOUT = 4096
/** A statement that is cancelled by hand fails like one that has run out of time, and may do so at once. */
const ALWAYS_QUICK_MS = 100

/** How many blocks of a chain a stream searches in one step. There is no limit until a search has run out of time. */
export class StreamSpan {
  blocks = Number.POSITIVE_INFINITY
  private quickMs = ALWAYS_QUICK_MS

  /** `left` is the number of blocks that were left to search. */
  timedOut(left: number, tookMs: number): void {
    this.blocks = Math.min(Math.ceil(Math.min(this.blocks, left || 1) / 16), MOST_AFTER_TIMEOUT)
    this.quickMs = Math.max(tookMs / 4, ALWAYS_QUICK_MS)
  }

  /** A stream that keeps having to begin again, as while no announcement is heard, gets through only in one step. */
  wasSearched(tookMs: number, beganAgain: boolean): void {
    if (beganAgain || tookMs < this.quickMs) this.blocks *= 2
  }
}
