import { replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

export const FOLDED_TO = 300

const IS_FOLDED = `SELECT NOT EXISTS (SELECT 1 FROM table_deltas WHERE block_num <= ${FOLDED_TO})
  AND NOT EXISTS (SELECT 1 FROM internal.partitions WHERE last_block <= ${FOLDED_TO} AND sealed_at IS NULL)`

/** A rig on `forks` with OMIT=old-deltas, whose first three partitions are final. */
export async function foldedRig(context, { env = {}, ...options } = {}) {
  const rig = await replayRig(context, 'forks', {
    env: { OMIT: 'old-deltas', PARTITION_SIZE: '100', JANITOR_INTERVAL_MS: '200', ...env },
    ...options,
  })
  return {
    ...rig,
    /** Runs an indexer and a janitor until all is stored and folded, and `isOver` holds. */
    async fold(extra = {}, isOver = () => true) {
      const running = rig.start(extra)
      await rig.settlesAt(397)
      await until(() => rig.value(IS_FOLDED))
      await until(isOver)
      await running.stop()
    },
  }
}
