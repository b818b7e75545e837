import type { Query } from '../../../postgres/read-pool.js'
import type { ChainBlocks } from '../../../store/changes/positions.js'

/** What a field gives for the rows of some blocks alone. */
export interface Part {
  blocks: ChainBlocks
  json: string
  /** For table_rows: the ids of all rows that changed in those blocks, whether or not they match. */
  changedRows?: Set<string> | undefined
}

/** The JSON of the field as it is now; or that it is as it was; or that only a read of the whole can tell. */
export type Outcome = { json: string } | 'same' | 'unknown'

/** A live query's result, in a form to which the rows of a commit can be added. */
export interface KeptResult {
  /** Reads the whole result, keeps it in place of the last, and gives its JSON. */
  read(query: Query): Promise<string>
  /** The blocks to read once these have been touched. Undefined if the whole must be read. */
  blocksToRead(touched: ChainBlocks[]): ChainBlocks[] | undefined
  /** Puts the parts in the place of what was kept for their blocks. `irreversible` is by chain. */
  replace(parts: Part[], irreversible: Map<string, number>): Outcome
}
