import { isName } from '../../../antelope/name.js'
import type { Context } from '../../api/context.js'
import { blockNumber, integer, name, optional, type Parameter } from '../../api/parameters.js'
import { defineRoute } from '../../api/route.js'
import { json } from '../../api/schema.js'
import { type BlockOfRow, DELTA, deltaOf, ROW_FIELDS, type Row } from '../delta.js'

type Key = Pick<Row, 'scope' | 'row_key'>

// As one condition, "after this key" would make Postgres read a large scope from its start for each page.
const QUERY = `query HyperionTableState(
  $block: Int!, $inScope: table_rows_bool_exp!, $isResumed: Boolean!, $later: table_rows_bool_exp!, $limit: Int!
) {
  inScope: table_rows(at_block: $block, where: $inScope, limit: $limit) @include(if: $isResumed) { ${ROW_FIELDS} }
  later: table_rows(at_block: $block, where: $later, limit: $limit) { ${ROW_FIELDS} }
}`

const BLOCKS = `query HyperionBlocksOfRows($chain: String!, $blocks: [Int!]!) {
  blocks(where: {chain: {_eq: $chain}, block_num: {_in: $blocks}}) { block_num block_id timestamp }
}`

const keyText = (key: Key | undefined): string => (key ? `${key.scope}-${key.row_key}` : '')

const AFTER_KEY: Parameter<Key> = {
  description: 'The next_key of the page before.',
  schema: json.string(),
  expects: 'a next_key: a scope, a hyphen and a number',
  parse(given) {
    const [, scope = '', row_key] = /^([^-]*)-(\d{1,20})$/.exec(given) ?? []
    return row_key && BigInt(row_key) < 2n ** 64n && (scope === '' || isName(scope)) ? { scope, row_key } : undefined
  },
}

async function blocksOf(context: Context, rows: Row[]): Promise<Map<number, BlockOfRow>> {
  if (rows.length === 0) return new Map()
  const { blocks } = await context.ask<{ blocks: (BlockOfRow & { block_num: number })[] }>(BLOCKS, {
    chain: context.chain,
    blocks: [...new Set(rows.map(({ block_num }) => block_num))],
  })
  return new Map(blocks.map((block) => [block.block_num, block]))
}

export const getTableState = defineRoute({
  path: '/v2/history/get_table_state',
  methods: ['GET'],
  summary: "A table's rows as they were at the end of a block",
  description:
    'In the order of scope and key. The answer is exact, or else an error that lists the blocks to ask for. ' +
    'For the next page, send next_key as after_key, with the same block_num.',
  parameters: {
    code: { ...name('The contract.'), example: 'eosio.token' },
    table: { ...name('The table.'), example: 'accounts' },
    block_num: optional(blockNumber('By default, the newest that is stored.')),
    after_key: optional(AFTER_KEY),
    limit: optional(integer('How many rows to give.', { min: 1, cutTo: 1000 }), 25),
  },
  answer: json.object({
    code: json.string(),
    table: json.string(),
    block_num: json.integer(),
    after_key: json.string(),
    next_key: json.string('The scope and key of the last row. Empty if there is none.'),
    results: json.array(DELTA),
  }),
  async handle({ code, table, block_num, after_key, limit }, context) {
    const stored = await context.stored()
    stored.requireRows({ contract: code, table, whole: true })
    const block = block_num ?? stored.position.lastBlock
    const ofTable = { chain: { _eq: context.chain }, contract: { _eq: code }, table: { _eq: table } }
    const { inScope = [], later } = await context.ask<{ inScope?: Row[]; later: Row[] }>(QUERY, {
      block,
      isResumed: after_key !== undefined,
      inScope: {
        ...ofTable,
        ...(after_key && { scope: { _eq: after_key.scope }, row_key: { _gt: after_key.row_key } }),
      },
      later: { ...ofTable, ...(after_key && { scope: { _gt: after_key.scope } }) },
      limit,
    })
    const rows = [...inScope, ...later].slice(0, limit)
    const blocks = await blocksOf(context, rows)
    return {
      code,
      table,
      block_num: block,
      after_key: keyText(after_key),
      next_key: keyText(rows.at(-1)),
      results: rows.map((row) => deltaOf({ ...row, present: true }, blocks.get(row.block_num))),
    }
  },
})
