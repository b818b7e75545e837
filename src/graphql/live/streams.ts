import { type FailedRead, retried } from '../../feed/retries.js'
import { Wakeup } from '../../runtime/waiting.js'
import { dataJson } from '../failures.js'
import type { Stream } from '../sql/live/streams.js'
import type { DependencyIndex } from './dependency-index.js'
import type { ReadCurrent } from './live-queries.js'
import { StreamReader } from './stream-reader.js'

export interface StreamSource {
  dependencyIndex: DependencyIndex
  read: ReadCurrent
  /** The stream, limited to the chains that are shown now. */
  current(): Stream
}

/** The batches of a stream. The cursor moves only past a batch that was read, so a retry skips and repeats none. */
export async function* follow(
  asWritten: Stream,
  { dependencyIndex, read, current }: StreamSource,
  signal: AbortSignal,
): AsyncGenerator<string | FailedRead> {
  const reader = new StreamReader(asWritten)
  const wakeup = new Wakeup()
  // Gaps change with every block, and matter only to a stream that one of them holds up.
  let [isAtGap, gapsChanged] = [false, false]
  const isOfDeltas = asWritten.relation.table === 'table_deltas'
  const removers = [
    dependencyIndex.add(asWritten.dependencies, (change) => {
      reader.hear(change)
      wakeup.notify()
    }),
    dependencyIndex.add(asWritten.followsBlocks ? [{ table: 'block_gaps', pinned: {} }] : [], () => {
      gapsChanged = true
      if (isAtGap) wakeup.notify()
    }),
    // A stream that shows itself up to date when deltas are omitted is not refused for them later.
    dependencyIndex.add(isOfDeltas ? [{ table: 'omissions', pinned: {} }] : [], () => wakeup.notify()),
  ]
  try {
    while (!signal.aborted) {
      gapsChanged = false
      const step = yield* retried(() => reader.next(current, (work) => read(work, signal)), signal)
      if (!step) return
      isAtGap = step.isAtGap
      for (const json of step.batches) yield dataJson([[asWritten.field.alias, json]])
      if (!step.hasMore && !(isAtGap && gapsChanged)) await wakeup.wait(undefined, signal)
    }
  } finally {
    for (const removeFromIndex of removers) removeFromIndex()
  }
}
