import type { Query } from '../../postgres/read-pool.js'
import type { Range } from '../../runtime/ranges.js'
import type { BlockContent } from '../../store/feed/block-content.js'
import { PackedBlock } from '../../store/feed/packed-rows.js'
import {
  findStoredNames,
  type Part,
  preferIndexOrder,
  readWantedRows,
  weighBlocks,
} from '../../store/feed/wanted-rows.js'
import { BLOCKS_A_SEARCH, type FoundBlocks, searchAll } from '../block-search.js'
import type { BatchedContent } from '../feed.js'
import type { Wanted } from './declarations.js'

/** A step of the feed ends with the block in which its actions, or its deltas, reach either of these. */
const [ROWS_A_STEP, BYTES_A_STEP] = [5000, 2 * 2 ** 20]

/** The wanted rows, of as many blocks at a time as make a good transaction. */
export function wantedBlocks(chain: string, wanted: Wanted): BatchedContent<BlockContent> {
  const parts = (['actions', 'table_deltas'] as const).filter((part) => wanted[part].length > 0)
  const contracts = parts.flatMap((part) => wanted[part].map(([contract]) => contract))

  const search = async (part: Part, query: Query, range: Range): Promise<FoundBlocks> => {
    const isWide = range.last - range.first >= BLOCKS_A_SEARCH
    const stored = isWide ? await findStoredNames(query, part, chain, wanted[part], range) : undefined
    const run = stored ? stored.blocks.parts[0] : range
    if (!run) return { blocks: [], last: range.last }
    if (isWide) await preferIndexOrder(query)
    const options = { ...run, limit: ROWS_A_STEP, byName: stored !== undefined }
    const blocks: number[] = []
    let [rows, bytes] = [0, 0]
    for (const block of await weighBlocks(query, part, chain, stored?.names ?? wanted[part], options)) {
      blocks.push(block.num)
      rows += block.rows
      bytes += block.bytes
      if (rows >= ROWS_A_STEP || bytes >= BYTES_A_STEP) return { blocks, last: block.num }
    }
    return { blocks, last: run.last }
  }

  return {
    contracts: contracts.includes('*') ? undefined : contracts,
    ignoresDeltas: !parts.includes('table_deltas'),
    find: searchAll(parts.map((part) => (query, range) => search(part, query, range))),
    async readAll(query, blocks) {
      const read = (part: Part) =>
        parts.includes(part) ? readWantedRows(query, part, chain, wanted[part], blocks) : undefined
      const [actions, deltas] = [await read('actions'), await read('table_deltas')]
      return blocks.map((num) => new PackedBlock(chain, actions?.get(num), deltas?.get(num)))
    },
  }
}
