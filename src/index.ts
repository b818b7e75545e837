export { sql } from 'kysely'
export type { BlockEvent, Plugin, UndoEvent } from './feed/consumers/plugins.js'
export type { TypedAction, TypedDelta, Whitelisted } from './feed/typed-content.js'
export type { ActionRow, BlockRow, Relations, TableRow, TransactionRow } from './store/relations.js'
