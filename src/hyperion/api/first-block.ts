import { Refusal } from '../../runtime/refusal.js'
import type { Context } from './context.js'
import type { Bound } from './parameters.js'

const BLOCK_BY = `query HyperionBlockBy($where: blocks_bool_exp!) {
  blocks(where: $where, order_by: {block_num: desc}, limit: 1) { block_num }
}`

/** For a search that found nothing: refuses if it ends before the stored history begins, and so could find nothing. */
export async function requireHistoryBy(context: Context, before: Bound | undefined): Promise<void> {
  const { position, entries, gaps } = await context.stored()
  const earliest = entries.reduce((least, { startBlock }) => Math.min(least, startBlock), position.lastBlock)
  const first = Math.max(position.firstBlock, earliest)
  // The first block of a chain has no transactions. History that is yet to be filled is refused as a gap.
  const beginsLate = first > 2 && !gaps.some(({ first_block }) => first_block < first)
  if (!before || !beginsLate || (await blockAt(context, before)) >= first) return
  throw new Refusal(
    'history-incomplete',
    `before is earlier than block ${first}, where this server's history begins: ` +
      'its whitelist entry needs a lower start_block',
  )
}

/** 0 if no block that early is stored. */
async function blockAt(context: Context, bound: Bound): Promise<number> {
  if ('block' in bound) return bound.block
  const where = { chain: { _eq: context.chain }, timestamp: { _lte: bound.time } }
  const { blocks } = await context.ask<{ blocks: { block_num: number }[] }>(BLOCK_BY, { where })
  return blocks[0]?.block_num ?? 0
}
