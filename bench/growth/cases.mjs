// Every case of the benchmark. A case is a name and a function from the history (history.mjs) to a request, with the
// answer that it expects. Its `kind` says how the request is made (kinds.mjs).
import { ACCOUNTS } from './cases/accounts.mjs'
import { ACTIONS } from './cases/actions.mjs'
import { AGGREGATES } from './cases/aggregates.mjs'
import { BLOCKS, DELTAS } from './cases/blocks.mjs'
import { INDEXED_ROWS, PAST_ROWS, ROWS } from './cases/rows.mjs'
import { SCANS } from './cases/scans.mjs'
import { CATCHING_UP, FOLLOWING } from './cases/subscriptions.mjs'

const group = (title, cases, traits = {}) =>
  Object.entries(cases).map(([name, describe]) => ({ name: `${title}: ${name}`, kind: 'query', describe, ...traits }))

export const CASES = [
  ...group('actions', ACTIONS),
  ...group('accounts', ACCOUNTS),
  ...group('aggregates', AGGREGATES),
  ...group('blocks', BLOCKS),
  ...group('deltas', DELTAS),
  ...group('rows', ROWS),
  ...group('at_block', PAST_ROWS),
  ...group('indexes', INDEXED_ROWS, { needsIndexes: true }),
  ...group('catching up', CATCHING_UP, { kind: 'catchUp' }),
  ...group('scans', SCANS, { mustScan: true }),
  // These come last, since they add blocks.
  ...group('live', FOLLOWING, { kind: 'follow' }),
]
