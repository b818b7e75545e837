// What no index can answer, so that its cost follows the history. These are shown, and not judged.
import { actions, eq, listOf, NOBODY, PAGE, query, transfers } from './terms.mjs'

export const SCANS = {
  'a memo by a pattern that never matches': () => transfers('data: {memo: {_ilike: "%no such memo%"}}', 0),
  'a key that no action has': () => actions('data: {_has_key: "absent"}', 0),
  'the largest transfers, with no index': () =>
    transfers('', PAGE, `order_by: {data: {quantity: {amount: desc}}}, limit: ${PAGE}`),
  'the number of different names': () =>
    query('actions_aggregate { aggregate { count(columns: action, distinct: true) } }', 9),
  'the dearest transactions': () =>
    query(`transactions(order_by: {cpu_usage_us: desc}, limit: ${PAGE}) { block_num }`, PAGE),
  'deltas by a payer that never appears': () =>
    listOf('table_deltas', `limit: ${PAGE}`, 'data')(eq({ payer: NOBODY }), 0),
}
