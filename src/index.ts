export type { BlockEvent, Plugin, UndoEvent } from './feed/consumers/plugins.js'
export type { ActionRow, BlockRow, Relations, TableRow, TransactionRow } from './store/relations.js'
