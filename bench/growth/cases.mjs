// Every case of the benchmark. A case is a name and a function from the history (history.mjs) to a request, with the
// answer that it expects. Its `kind` says how the request is made (kinds.mjs).
import { ACCOUNTS } from './cases/accounts.mjs'
import { ACTIONS } from './cases/actions.mjs'
import { AGGREGATES } from './cases/aggregates.mjs'
import { BLOCKS, DELTAS } from './cases/blocks.mjs'
import { HYPERION_ACTIONS, HYPERION_TRANSACTIONS } from './cases/hyperion/history.mjs'
import { HYPERION_DELTAS, HYPERION_STATE } from './cases/hyperion/state.mjs'
import { HYPERION_REPLAYS } from './cases/hyperion/stream.mjs'
import { V1_ACTIONS, V1_OTHERS } from './cases/hyperion/v1.mjs'
import { INDEXED_ACTIONS, INDEXED_ROWS } from './cases/indexes.mjs'
import { PAST_ROWS, ROWS } from './cases/rows.mjs'
import { SCANS } from './cases/scans.mjs'
import { CATCHING_UP, FOLLOWING } from './cases/subscriptions.mjs'

const group = (title, cases, traits = {}) =>
  Object.entries(cases).map(([name, describe]) => ({ name: `${title}: ${name}`, kind: 'query', describe, ...traits }))

/** Laps add no rows to `table_rows`, so a scan of it would not show as growth. It reads more than this. */
const OF_STATE = { mostBuffers: 150 }
const ROUTE = { kind: 'route' }

export const CASES = [
  ...group('actions', ACTIONS),
  ...group('accounts', ACCOUNTS),
  ...group('aggregates', AGGREGATES),
  ...group('blocks', BLOCKS),
  ...group('deltas', DELTAS),
  ...group('rows', ROWS, OF_STATE),
  ...group('at_block', PAST_ROWS),
  ...group('indexes', INDEXED_ROWS, { ...OF_STATE, needsIndexes: true }),
  ...group('indexes', INDEXED_ACTIONS, { needsIndexes: true }),
  ...group('v2 get_actions', HYPERION_ACTIONS, ROUTE),
  ...group('v2 get_transaction', HYPERION_TRANSACTIONS, ROUTE),
  ...group('v1 get_actions', V1_ACTIONS, ROUTE),
  ...group('v1', V1_OTHERS, ROUTE),
  ...group('v2 get_deltas', HYPERION_DELTAS, ROUTE),
  ...group('v2 state', HYPERION_STATE, { ...ROUTE, needsIndexes: true }),
  ...group('catching up', CATCHING_UP, { kind: 'catchUp' }),
  ...group('stream replay', HYPERION_REPLAYS, { kind: 'replay' }),
  ...group('scans', SCANS, { mustScan: true }),
  // These come last, since they add blocks.
  ...group('live', FOLLOWING, { kind: 'follow' }),
]
