import { setMaxListeners } from 'node:events'

/** Owns the end of a process: the signal that stops its work, and what must be closed after. */
export class Shutdown {
  private readonly stopping = new AbortController()
  private readonly closers: (() => unknown)[] = []

  constructor() {
    // Every request under way listens to this signal, or to one that is made later.
    setMaxListeners(0, this.signal)
    setMaxListeners(0)
  }

  get signal(): AbortSignal {
    return this.stopping.signal
  }

  stop(): void {
    this.stopping.abort()
  }

  /** Things are closed in the reverse of the order in which they were opened. */
  defer(close: () => unknown): void {
    this.closers.push(close)
  }

  /** A closer that fails or hangs does not keep the others from running. */
  async close(patienceMs = 10_000): Promise<void> {
    this.stop()
    for (let close = this.closers.pop(); close; close = this.closers.pop()) {
      let timer: NodeJS.Timeout | undefined
      const timeout = new Promise((resolve) => {
        timer = setTimeout(resolve, patienceMs)
      })
      await Promise.race([Promise.resolve().then(close), timeout]).catch(() => {})
      clearTimeout(timer)
    }
  }
}
