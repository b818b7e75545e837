import { bigIntToName, isName } from '../../../antelope/name.js'
import { symbolKey } from '../../../antelope/symbol.js'
import type { Range } from '../../../runtime/ranges.js'
import type { Context } from '../../api/context.js'
import {
  type Bound,
  badParameter,
  blockOrTime,
  boolean,
  integer,
  LAST_BLOCK,
  list,
  name,
  optional,
  type Parameter,
  sort,
  text,
} from '../../api/parameters.js'
import { defineRoute, type Values } from '../../api/route.js'
import { json } from '../../api/schema.js'
import type { WantedRows } from '../../api/stored.js'
import { refusalOf } from '../../history/find-actions.js'
import { blocksAsked, blocksOfPage } from '../../history/searched-blocks.js'
import { countLimit, TOTAL, totalOf, track } from '../../history/total.js'
import { allOf, type Where } from '../../history/where.js'
import { type BlockOfRow, DELTA, deltaOf, ROW_FIELDS, type Row } from '../delta.js'

const MOST_COMBINATIONS = 1000

const isUint64 = (given: string): boolean => /^\d{1,20}$/.test(given) && BigInt(given) < 2n ** 64n

const scope: Parameter<string> = {
  ...text('Only these scopes: names, symbol codes or numbers, with commas. What can be a name is one.'),
  expects: 'a name, a symbol code or a number',
  parse(given) {
    if (isName(given)) return given
    if (/^[A-Z]{1,7}$/.test(given)) return bigIntToName(symbolKey(given))
    return isUint64(given) ? bigIntToName(BigInt(given)) : undefined
  },
}

const rowKey: Parameter<string> = {
  ...text('Only the rows with these keys, in decimal.'),
  expects: 'a number of up to 64 bits',
  parse: (given) => (isUint64(given) ? given : undefined),
}

const PARAMETERS = {
  code: { ...optional(list(name('Only these contracts, with commas.'))), example: 'eosio.token' },
  scope: optional(list(scope)),
  table: optional(list(name('Only these tables, with commas.'))),
  primary_key: optional(list(rowKey)),
  payer: optional(list(name('Only the rows that these pay for. No index serves this, so add a code.'))),
  present: optional(boolean('1 for only the rows that were written, 0 for only the deletes.')),
  after: optional(blockOrTime('The first block or time.')),
  before: optional(blockOrTime('The last block or time.')),
  sort: optional(sort('The order, by block.'), 'desc'),
  limit: optional(integer('How many to give.', { cutTo: 1000 }), 10),
  skip: optional(integer('How many to pass over.', { max: 10_000 }), 0),
  track,
}

type Asked = Values<typeof PARAMETERS>

const DELTAS = `query HyperionDeltas(
  $where: table_deltas_bool_exp!, $sort: order_by!, $limit: Int!, $skip: Int!
  $counted: table_deltas_bool_exp!, $counts: Boolean!, $most: Int
) {
  rows: table_deltas(where: $where, order_by: {block_num: $sort}, limit: $limit, offset: $skip) {
    ${ROW_FIELDS} present block { block_id timestamp }
  }
  counted: table_deltas_aggregate(where: $counted, limit: $most) @include(if: $counts) { aggregate { count } }
}`

interface Data {
  rows: (Row & { present: boolean; block: BlockOfRow | null })[]
  counted?: { aggregate: { count: number } }
}

const OMITTED = `query HyperionOmittedDeltas($chain: String!) {
  omissions(where: {chain: {_eq: $chain}, part: {_eq: "old-deltas"}}) { first: first_block last: last_block }
}`

const BLOCK_AT = `query HyperionBlockAtTime($chain: String!, $time: timestamptz_comparison_exp!, $sort: order_by!) {
  blocks(where: {chain: {_eq: $chain}, timestamp: $time}, order_by: {block_num: $sort}, limit: 1) { block_num }
}`

/** A delta has no time of its own. Bounds in blocks spare the page and its total a look at each delta's block. */
async function blocksWithin(context: Context, { after, before }: Asked): Promise<Range | undefined> {
  const blockAt = async (bound: Bound, operator: string, sort: string): Promise<number | undefined> => {
    if ('block' in bound) return bound.block
    const variables = { chain: context.chain, time: { [operator]: bound.time }, sort }
    return (await context.ask<{ blocks: { block_num: number }[] }>(BLOCK_AT, variables)).blocks[0]?.block_num
  }
  if (!after && !before) return undefined
  return {
    first: after ? ((await blockAt(after, '_gte', 'asc')) ?? LAST_BLOCK) : 0,
    last: before ? ((await blockAt(before, '_lte', 'desc')) ?? 0) : LAST_BLOCK,
  }
}

function whereOf(chain: string, { code, scope, table, primary_key, payer, present }: Asked, blocks?: Range): Where {
  const among = Object.entries({ contract: code, scope, table, row_key: primary_key, payer }).flatMap<Where>(
    ([column, values]) => (values ? { [column]: values.length === 1 ? { _eq: values[0] } : { _in: values } } : []),
  )
  return allOf([
    { chain: { _eq: chain } },
    ...among,
    ...(present === undefined ? [] : [{ present: { _eq: present } }]),
    ...(blocks ? [{ block_num: { _gte: blocks.first, _lte: blocks.last } }] : []),
  ])
}

function combinations({ code, table, scope }: Asked): WantedRows[] {
  const [contracts, tables, scopes] = [code ?? [undefined], table ?? [undefined], scope ?? [undefined]]
  if (contracts.length * tables.length * scopes.length > MOST_COMBINATIONS)
    throw badParameter('code', `with table and scope must make at most ${MOST_COMBINATIONS} combinations`)
  return contracts.flatMap((contract) => tables.flatMap((table) => scopes.map((scope) => ({ contract, table, scope }))))
}

/** A page that is full before it reaches a gap or omitted deltas is exact. Its total is then only a lower bound. */
async function findDeltas(asked: Asked, context: Context): Promise<object> {
  const { sort, limit, skip, track } = asked
  const { chain } = context
  const [stored, wanted] = [await context.stored(), combinations(asked)]
  const requireBlocks = (blocks: Range): void => {
    for (const rows of wanted) stored.requireDeltas({ ...rows, blocks })
  }
  const entries = wanted.flatMap((rows) => stored.requireRows(rows))
  const { omissions } = await context.ask<{ omissions: Range[] }>(OMITTED, { chain })
  const range = stored.gaps.length + omissions.length > 0 ? await blocksAsked(context, asked) : undefined
  const omitted = omissions.filter(({ first, last }) => range && first <= range.last && last >= range.first)
  const where = whereOf(chain, asked, await blocksWithin(context, asked))
  const outside = omitted.map(({ first, last }) => ({
    _or: [{ block_num: { _lt: first } }, { block_num: { _gt: last } }],
  }))
  const variables = { where, sort, limit, skip, counted: allOf([where, ...outside]), counts: track > 0 }
  const { rows, counted } = await context.ask<Data>(DELTAS, { ...variables, most: countLimit(track) })
  if (range) requireBlocks(blocksOfPage(range, rows, asked))
  if (rows.length === 0) stored.requireSomeOf(range ?? (await blocksAsked(context, asked)), entries, 'deltas')
  const mayBeMore = omitted.length > 0 || (range && refusalOf(() => requireBlocks(range)))
  return {
    total: counted && { ...totalOf(counted.aggregate.count, track), ...(mayBeMore && { relation: 'gte' }) },
    deltas: rows.map((row) => deltaOf(row, row.block)),
  }
}

export const getDeltas = defineRoute({
  path: '/v2/history/get_deltas',
  methods: ['GET'],
  summary: 'Search the changes of rows',
  description: "A delta is a whitelisted row's last change in a block.",
  parameters: PARAMETERS,
  answer: json.object({ deltas: json.array(DELTA) }, { total: TOTAL }),
  handle: findDeltas,
})
