import type { ActionRow, Relations } from '../store/relations.js'

/** The file that `shipgraph types` writes adds `action` and `row` to this: unions of all that is whitelisted. */
// biome-ignore lint/suspicious/noEmptyInterface: only an interface can be added to from another file.
export interface Whitelisted {}

/** The row, with the columns that each case names in place of its own. */
type Each<Row, Cases> = Cases extends unknown ? Omit<Row, keyof Cases> & Cases : never

/** An action. With the file of `shipgraph types`, a check of `contract` and `action` tells the type of its `data`. */
export type TypedAction = Whitelisted extends { action: infer Cases } ? Each<ActionRow, Cases> : ActionRow

/** The change of a table's row. A check of `contract` and `table` tells the type of its `data` in the same way. */
export type TypedDelta = Whitelisted extends { row: infer Cases }
  ? Each<Relations['table_deltas'], Cases>
  : Relations['table_deltas']
