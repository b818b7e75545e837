// What no index can answer, so that its cost follows the history. These are shown, and not judged.
import { actions, eq, listOf, NOBODY, PAGE, query, transfers } from './terms.mjs'

const deltas = listOf('table_deltas', `limit: ${PAGE}`, 'data')

export const SCANS = {
  'a memo by a pattern that never matches': () => transfers('data: {memo: {_ilike: "%no such memo%"}}', 0),
  'a key that no action has': () => actions('data: {_has_key: "absent"}', 0),
  'the largest transfers, with no index': () =>
    transfers('', PAGE, `order_by: {data: {quantity: {amount: desc}}}, limit: ${PAGE}`),
  'the number of different names': () =>
    query('actions_aggregate { aggregate { count(columns: action, distinct: true) } }', 9),
  'the dearest transactions': () =>
    query(`transactions(order_by: {cpu_usage_us: desc}, limit: ${PAGE}) { block_num }`, PAGE),
  // No index begins with the scope, so this takes a look-up for each table in each partition.
  'deltas by a scope alone, which never appears': () => deltas(eq({ scope: NOBODY }), 0),
  'deltas by a payer that never appears': () => deltas(eq({ payer: NOBODY }), 0),
}
