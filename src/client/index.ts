// The export shipgraph/client. Nothing in this folder imports from outside it, except that node.ts takes ws.
import type { Socket } from './connection.js'
import type { Action, FeedEvent, TableDelta } from './events.js'
import { Follower } from './follow.js'
import type { FollowOptions } from './options.js'

export { type CursorStore, cursorIn } from './cursor-store.js'
export { FeedError } from './errors.js'
export type { Action, ActionFilter, FeedEvent, TableDelta, TableDeltaFilter } from './events.js'
export type { FollowOptions } from './options.js'

declare const WebSocket: new (url: string, protocol: string) => Socket

/**
 * Gives every matching block in order, and an undo at each fork. It connects again after any disconnection, and no
 * event is lost or comes twice. It throws a FeedError if trying again cannot help.
 *
 * ```ts
 * const actions = { contract: { _eq: 'eosio.token' }, action: { _eq: 'transfer' } }
 * for await (const event of followEvents<Action<Transfer>>({ url: 'http://localhost:8080', actions })) {
 *   if (event.type === 'undo') dropAbove(event.block_num)
 *   else for (const { data } of event.actions) show(data)
 * }
 * ```
 *
 * The type arguments say what the rows are, where you know their `data` or `select` other fields.
 */
export function followEvents<ActionRow = Action, DeltaRow = TableDelta>(
  options: FollowOptions,
): AsyncGenerator<FeedEvent<ActionRow, DeltaRow>, void, undefined> {
  const events = new Follower((url, protocol) => new WebSocket(url, protocol), options).events()
  return events as AsyncGenerator<FeedEvent<ActionRow, DeltaRow>, void, undefined>
}
