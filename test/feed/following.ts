import { seeded } from '../../src/devchain/traffic.js'
import { codeOf, socketClient, watch } from '../support/clients.js'
import { expectedRows } from '../support/node/recordings.js'

/** Subscribes to the feed, and collects its events. */
export function follow(
  origin,
  args = '',
  fields = 'actions { block_num global_sequence transaction_id data }',
  headers = undefined,
) {
  const query = `subscription { events${args && `(${args})`} { type cursor block_num block_id irreversible_block_num ${fields} } }`
  const seen = watch(socketClient(origin, headers && { headers }), query)
  return {
    stop: seen.stop,
    events: () => seen.results.flatMap(({ data }) => data?.events ?? []),
    code: () => codeOf(seen.results.at(-1) ?? {}) ?? seen.failure?.[0]?.extensions.code,
  }
}

/** The rows that a client is left with when it applies the events. */
export const applied = (events, part = 'actions') =>
  events.reduce(
    (kept, event) =>
      event.type === 'undo' ? kept.filter((row) => row.block_num <= event.block_num) : kept.concat(event[part] ?? []),
    [],
  )

export const briefAction = (row) => `${row.block_num} ${row.global_sequence} ${row.transaction_id}`
export const briefDelta = (row) =>
  `${row.block_num} ${row.contract} ${row.table} ${row.scope} ${row.row_key} ${row.present}`
export const expectedActions = (name, keep = (_) => true) => expectedRows(name, 'actions').filter(keep).map(briefAction)
export const expectedDeltas = (name) => expectedRows(name, 'table_deltas').map(briefDelta).sort()

/** Gives whole numbers under a bound, from SEED if that is set. */
export function dice() {
  const random = seeded(Number(process.env.SEED ?? 1))
  return (bound) => Math.floor(random() * bound)
}

/** The last block that stands after each fork of the recording, by the head that it drops. */
export const FORKS = new Map([
  [77, 75],
  [111, 100],
  [136, 130],
  [322, 305],
  [341, 339],
])

/** Plays `forks` to its end, and calls `onStop` at random heads and at the end of each branch that is to be dropped. */
export async function playForks({ node, standsAt }, roll, longestRun, onStop) {
  const ahead = [...FORKS.keys()]
  while (!node.done) {
    for (let steps = 1 + roll(longestRun); steps > 0 && node.head !== ahead[0]; steps--) node.advance()
    const isBeforeFork = node.head === ahead[0]
    if (isBeforeFork) await standsAt(ahead.shift())
    await onStop(isBeforeFork)
    node.advance()
  }
}

/** The rows that NATS is to get, in their order, each with its subject. */
export const ALL_MESSAGES = `
  SELECT concat_ws('.', 'l1.action', replace(contract, '.', '_'), action) AS subject, block_num, global_sequence,
    contract, NULL AS "table", NULL AS scope, NULL AS row_key
  FROM actions UNION ALL
  SELECT concat_ws('.', 'l1.delta', replace(contract, '.', '_'), "table"), block_num, NULL,
    contract, "table", scope, row_key
  FROM table_deltas ORDER BY block_num, global_sequence, contract, "table", scope, row_key`

export const briefMessage = ({ subject, block_num, global_sequence, scope, row_key }) =>
  `${subject} ${block_num} ${global_sequence ?? `${scope} ${row_key}`}`
