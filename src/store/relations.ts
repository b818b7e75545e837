import type { Generated } from 'kysely'
import type { Row } from './schema/schema.js'

/** The public relations as a plugin's Kysely sees them. pg gives 64-bit numbers as strings. */
export interface Relations {
  blocks: BlockRow
  transactions: TransactionRow
  actions: ActionRow
  table_rows: TableRow
  table_deltas: TableRow & { present: boolean }
  block_gaps: GapRow
  sync_status: SyncStatusRow
  chains: Omit<Row<'public.chains'>, 'chain'>
  manifests: Row<'public.manifests'>
}

export interface BlockRow extends Omit<Row<'public.blocks'>, 'irreversible'> {
  irreversible: Generated<boolean>
}

export interface TransactionRow extends Row<'public.transactions'> {}
export interface ActionRow extends Row<'public.actions'> {}
export interface TableRow extends Row<'public.table_rows'> {}
export interface GapRow extends Row<'public.block_gaps'> {}
export interface SyncStatusRow extends Row<'public.sync_status'> {}

/** Contract data. When it cannot be decoded, `data` is `{}` and the other two say what it was and why. */
export type Payload = Pick<TableRow, 'data' | 'raw' | 'decode_error'>
