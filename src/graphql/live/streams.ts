import { type FailedRead, retried } from '../../feed/retries.js'
import { Wakeup } from '../../runtime/waiting.js'
import { dataJson } from '../failures.js'
import type { CompiledStream, StreamBatch } from '../sql/streams.js'
import type { DependencyIndex } from './dependency-index.js'
import type { ReadCurrent } from './live-queries.js'

export interface StreamSource {
  dependencyIndex: DependencyIndex
  read: ReadCurrent
  /** The stream, limited to the chains that are shown now. */
  current(): CompiledStream
}

/** The batches of a stream. The cursor moves only past a batch that was read, so a retry skips and repeats none. */
export async function* follow(
  { alias, values, dependencies, waitsAtGaps }: CompiledStream,
  { dependencyIndex, read, current }: StreamSource,
  signal: AbortSignal,
): AsyncGenerator<string | FailedRead> {
  const wakeup = new Wakeup()
  let [cursor] = values
  // Gaps change with every block, and matter only to a stream that one of them holds up.
  let [isAtGap, gapsChanged] = [false, false]
  const removers = [
    dependencyIndex.add(dependencies, () => wakeup.notify()),
    dependencyIndex.add(waitsAtGaps ? [{ table: 'block_gaps', pinned: {} }] : [], () => {
      gapsChanged = true
      if (isAtGap) wakeup.notify()
    }),
  ]
  const readBatch = (): Promise<StreamBatch[]> =>
    read((query) => query<StreamBatch>(current().text, [cursor, ...current().values.slice(1)]), signal)
  try {
    while (!signal.aborted) {
      gapsChanged = false
      const [found] = (yield* retried(readBatch, signal)) ?? []
      if (!found) return
      isAtGap = found.held
      if (found.last !== null) {
        cursor = found.last
        yield dataJson([[alias, found.json]])
      } else if (!(isAtGap && gapsChanged)) await wakeup.wait(undefined, signal)
    }
  } finally {
    for (const removeFromIndex of removers) removeFromIndex()
  }
}
