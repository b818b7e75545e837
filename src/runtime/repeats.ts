const MEMORY_MS = 60_000

/** Keeps a log quiet while a failure goes on. */
export class Repeats {
  private readonly lastSeen = new Map<string, number>()

  /** False if the message has come within the last minute, be it with other numbers. */
  isNew(message: string): boolean {
    const now = Date.now()
    for (const [seen, at] of this.lastSeen) if (now - at > MEMORY_MS) this.lastSeen.delete(seen)
    const shape = message.replace(/[\da-f]*\d[\da-f]*/g, '0')
    const isNew = !this.lastSeen.has(shape)
    this.lastSeen.set(shape, now)
    return isNew
  }

  clear(): void {
    this.lastSeen.clear()
  }
}
