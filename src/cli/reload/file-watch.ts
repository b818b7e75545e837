// The files are polled. Events of the file system are lost on a Docker mount or a network drive, and follow the old
// file when an editor saves by renaming a new one over it. A path that does not exist yet can be polled like any other.
import { statSync } from 'node:fs'
import { sleep } from '../../runtime/waiting.js'

const POLL_MS = 100
/** Thousands of files are looked at less often. */
const MS_A_FILE = 0.5
/** An editor may empty a file well before it writes the new text. */
const EMPTY_PATIENCE_MS = 1000
/** The clock of a file system is coarse. */
const CLOCK_SLACK_MS = 10

interface Stamp {
  text: string
  changedAt: number
  isEmpty: boolean
}

/** Tells when any of some files or folders has been saved. It must be made before they are first read. */
export class FileWatch {
  private stamps = new Map<string, string>()
  private readAt = Date.now()
  private pollMs = POLL_MS

  /** `paths` gives those that the last reading depended on. */
  constructor(private readonly paths: () => Iterable<string>) {}

  /** Yields the paths that have changed, each time that they have come to rest. The caller then reads them again. */
  async *saves(signal: AbortSignal): AsyncGenerator<string[]> {
    let [before, restsSince] = ['', 0]
    for (; !signal.aborted; await sleep(this.pollMs, signal)) {
      const changes = this.changes()
      const now = JSON.stringify([...changes])
      if (now !== before) restsSince = Date.now()
      const patience = [...changes.values()].some(({ isEmpty }) => isEmpty) ? EMPTY_PATIENCE_MS : 0
      const hasRested = now === before && Date.now() - restsSince >= patience
      before = now
      if (changes.size === 0 || !hasRested) continue
      for (const [path, { text }] of changes) this.stamps.set(path, text)
      this.readAt = Date.now()
      yield [...changes.keys()]
    }
  }

  /** Whether another save has begun since the last was yielded. */
  get isStale(): boolean {
    return this.changes().size > 0
  }

  private changes(): Map<string, Stamp> {
    const [stamps, changes] = [new Map<string, string>(), new Map<string, Stamp>()]
    for (const path of this.paths()) {
      const stamp = stampOf(path)
      // A file that is new to this watch has been read already, but may have been written after that.
      const known = this.stamps.get(path) ?? (stamp.changedAt > this.readAt - CLOCK_SLACK_MS ? '' : stamp.text)
      stamps.set(path, known)
      if (known !== stamp.text) changes.set(path, stamp)
    }
    this.stamps = stamps
    this.pollMs = Math.max(POLL_MS, stamps.size * MS_A_FILE)
    return changes
  }
}

function stampOf(path: string): Stamp {
  try {
    const found = statSync(path, { throwIfNoEntry: false })
    const text = found ? `${found.ino} ${found.size} ${found.mtimeMs} ${found.ctimeMs}` : 'absent'
    return { text, changedAt: found?.ctimeMs ?? 0, isEmpty: Boolean(found?.isFile() && found.size === 0) }
  } catch {
    // Whoever reads it will say why.
    return { text: 'unreadable', changedAt: 0, isEmpty: false }
  }
}
