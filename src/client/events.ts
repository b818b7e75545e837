/** An executed action. A notification is no row of its own: see `notified`. */
export interface Action<Data = Record<string, unknown>> {
  chain: string
  /** Its place in the chain's order of execution, in decimal. */
  global_sequence: string
  block_num: number
  timestamp: string
  transaction_id: string
  action_ordinal: number
  /** The global_sequence of the action that caused it, or "0". */
  parent: string
  contract: string
  action: string
  receiver: string | null
  authorization: { actor: string; permission: string }[]
  notified: string[]
  /** It is `{}` if there is a `decode_error`. */
  data: Data
  decode_error: string | null
}

/** A row's last change in a block. */
export interface TableDelta<Data = Record<string, unknown>> {
  chain: string
  block_num: number
  contract: string
  table: string
  scope: string
  /** The chain's own key, in decimal. */
  row_key: string
  primary_key: string
  payer: string | null
  /** False for a delete, which carries the row as it last was. */
  present: boolean
  /** It is `{}` if there is a `decode_error`. */
  data: Data
  decode_error: string | null
}

export interface FeedEvent<ActionRow = Action, DeltaRow = TableDelta> {
  /** For a block, apply its rows. For an undo, drop all that you have from blocks above `block_num`. */
  type: 'block' | 'undo'
  /** Pass it as `after` to go on behind this event. */
  cursor: string
  block_num: number
  block_id: string | null
  /** No undo will go under this block. */
  irreversible_block_num: number
  actions: ActionRow[]
  table_deltas: DeltaRow[]
}

/** Conditions on one column, such as `{ _eq: 'alice' }`, or a filter of a relationship. */
type Conditions = object | null

/** A filter as in GraphQL's `where`. The types that a code generator makes for those fit it. */
type Filter<Field extends string> = { [Name in Field]?: Conditions } & {
  _and?: readonly Filter<Field>[] | null
  _or?: readonly Filter<Field>[] | null
  _not?: Filter<Field> | null
}

export type ActionFilter = Filter<
  | keyof Action
  | ('account' | 'return_value' | 'receipt' | 'notifications' | 'raw' | 'console' | 'context_free')
  | ('account_ram_deltas' | 'account_disk_deltas' | 'creator_action_ordinal')
  | ('block' | 'transaction' | 'parent_action' | 'children')
>

export type TableDeltaFilter = Filter<keyof TableDelta | 'raw' | 'block'>
