import type { Range } from '../../runtime/ranges.js'
import type { Context } from '../api/context.js'
import { type Bound, blockOrTime, integer, LAST_BLOCK, list, name, optional, sort } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import { NO_BLOCKS } from '../api/stored.js'
import { boundedBy } from '../history/find-actions.js'
import { actionName } from '../history/get-actions.js'
import { type ActionName, anyOf, named } from '../history/where.js'
import { COVERAGE_FIELDS, type Coverage, type Gap, gapsIn, refusalAt } from './gaps.js'
import { type Mark, type Page, pageAt, soundPart } from './paging.js'
import { ACTION_FIELDS, requireTraces, type Status, type StoredAction } from './stored-action.js'
import { TRACE, tracesOf } from './traces.js'

const MOST_ROWS = 1000
/** No account gets so far, and every number up to here is exact. */
const LAST_POS = 10 ** 14

const QUERY = `query V1Actions(
  $chain: String!, $where: actions_bool_exp!, $order: order_by!, $count: Int!,
  $looksAround: Boolean!, $hasStart: Boolean!, $behind: actions_bool_exp!, $back: order_by!,
  $earlier: blocks_bool_exp!, $later: blocks_bool_exp!
) {
  ${COVERAGE_FIELDS}
  actions(where: $where, order_by: {global_sequence: $order}, limit: $count) { ${ACTION_FIELDS} }
  behind: actions(where: $behind, order_by: {global_sequence: $back}, limit: 1) @include(if: $hasStart) { block_num }
  earlier: blocks(where: $earlier, order_by: {block_num: desc}, limit: 1) @include(if: $looksAround) { block_num }
  later: blocks(where: $later, order_by: {block_num: asc}, limit: 1) @include(if: $looksAround) { block_num }
}`

type Nearest = { block_num: number }[]
interface Data extends Coverage {
  actions: StoredAction[]
  behind?: Nearest
  earlier?: Nearest
  later?: Nearest
}

interface Request {
  account: string
  page: Page
  filter: ActionName[] | undefined
  after: Bound | undefined
  before: Bound | undefined
}

interface Reading {
  status: Status
  /** In the page's order, and up to the gap. */
  rows: (Mark & { action: StoredAction })[]
  /** The gap at which the page stops, and the first row beyond it. */
  gap: Gap | undefined
  beyond: Mark | undefined
}

export const getActions = defineRoute({
  path: '/v1/history/get_actions',
  methods: ['POST', 'GET'],
  summary: 'The traces that an account received',
  description:
    "These are its own contract's actions, and those of which it was notified. A row's account_action_seq never " +
    'shifts, and no page steps over a row that is yet to be stored, so a poller can resume from the last that it got.',
  parameters: {
    account_name: { ...name('The account.'), example: 'alice' },
    pos: optional(
      integer('An account_action_seq. Or -1 for the newest row, -2 for the one before it, and so on.', {
        min: -MOST_ROWS,
        cutTo: LAST_POS,
      }),
      -1,
    ),
    offset: optional(
      {
        ...integer('', { min: Number.NEGATIVE_INFINITY, max: Number.POSITIVE_INFINITY }),
        description: `How many rows to give from pos on. If negative, up to pos. A page has at most ${MOST_ROWS}.`,
        schema: { type: 'integer' },
        expects: 'a whole number',
      },
      -20,
    ),
    filter: optional(list(actionName)),
    sort: optional(sort('The order within the page. It does not change which rows are in it.'), 'asc'),
    after: optional(blockOrTime('The first block or time.')),
    before: optional(blockOrTime('The last block or time.')),
  },
  answer: json.object({
    actions: json.array(
      json.object({
        global_action_seq: json.integer(),
        account_action_seq: json.integer("The account's recv_sequence, minus one."),
        block_num: json.integer(),
        block_time: json.string(),
        irreversible: json.boolean(),
        action_trace: TRACE,
      }),
    ),
    head_block_num: json.integer('The last block that is stored.'),
    last_irreversible_block: json.integer(),
  }),
  async handle({ account_name: account, pos, offset, sort, ...bounds }, context) {
    const page = pageAt(pos, offset, Math.min(MOST_ROWS, context.settings.MAX_RESULT_ROWS))
    await requireWhitelisted(context, account, bounds.filter)
    const request = { account, page, ...bounds }
    // Most pages meet no gap, and need not know what lies around them.
    const first = await read(context, request, false)
    const { status, rows, gap, beyond } = first.gap ? await read(context, request, true) : first
    const wanted = page.pick(rows, gap !== undefined).map(({ action }) => action)
    if (gap && wanted.length === 0) throw refusalAt(gap, wayPast(gap, page, beyond))

    const inOrder = page.descending === (sort === 'desc') ? wanted : wanted.toReversed()
    return {
      actions: (await tracesOf(context, inOrder, status, account)).map((trace) => ({
        global_action_seq: trace.receipt.global_sequence,
        account_action_seq: trace.receipt.recv_sequence - 1,
        block_num: trace.block_num,
        block_time: trace.block_time,
        irreversible: trace.block_num <= status.irreversible_block,
        action_trace: trace,
      })),
      head_block_num: status.last_block,
      last_irreversible_block: status.irreversible_block,
    }
  },
})

/** Gaps are left to `read`, which knows where the page lies. */
async function requireWhitelisted(context: Context, account: string, filter: ActionName[] | undefined): Promise<void> {
  const stored = await context.stored()
  for (const names of filter ?? [{}]) stored.requireActions({ ...names, account, blocks: NO_BLOCKS })
}

async function read(context: Context, request: Request, looksAround: boolean): Promise<Reading> {
  const { account, page, filter, after, before } = request
  const { descending, start, count } = page
  const chain = { _eq: context.chain }
  const from = (operator: string): object => ({
    by: account,
    recv_sequence: start === undefined ? {} : { [operator]: String(start + 1) },
  })
  const bounds = [...boundedBy('_gte', after), ...boundedBy('_lte', before)]
  const data = await context.ask<Data>(QUERY, {
    chain: context.chain,
    where: {
      chain,
      received: from(descending ? '_lte' : '_gte'),
      _and: [...bounds, ...(filter ? [anyOf(filter.map(named))] : [])],
    },
    order: descending ? 'desc' : 'asc',
    count,
    looksAround,
    hasStart: looksAround && start !== undefined,
    behind: { chain, received: from(descending ? '_gt' : '_lt') },
    back: descending ? 'asc' : 'desc',
    earlier: { chain, _or: boundedBy('_lt', after) },
    later: { chain, _or: boundedBy('_gt', before) },
  })
  const [status] = data.sync_status
  requireTraces(data.actions, status)
  // To a reader who goes back, history begins where it is pruned.
  const gaps = gapsIn(
    data,
    filter?.map(({ contract = '*' }) => contract),
  ).filter(({ reason }) => !(descending && reason === 'pruned'))
  const rows = data.actions.map((action) => ({ seq: seqOf(action, account), block: action.block_num, action }))
  const { length, gap } = soundPart(page, rows, gaps, blocksOpen(request, data))
  return { status, rows: rows.slice(0, length), gap, beyond: rows[length] }
}

/** The blocks in which the request's rows can lie, as far as the stored rows and blocks around them tell. */
function blocksOpen({ page, after, before }: Request, { behind, earlier, later }: Data): Range {
  const blockOf = (bound: Bound | undefined, nearest: Nearest | undefined, step: number): number[] =>
    bound && 'block' in bound ? [bound.block] : (nearest ?? []).map(({ block_num }) => block_num + step)
  const start = blockOf(undefined, behind, 0)
  return {
    first: Math.max(1, ...blockOf(after, earlier, 1), ...(page.descending ? [] : start)),
    last: Math.min(LAST_BLOCK, ...blockOf(before, later, -1), ...(page.descending ? start : [])),
  }
}

function seqOf({ receipt, notifications }: StoredAction, account: string): number {
  return Number((notifications.find(({ receiver }) => receiver === account) ?? receipt).recv_sequence) - 1
}

function wayPast({ first, last }: Gap, { descending }: Page, beyond: Mark | undefined): string {
  const bound = descending ? `before: ${first - 1}` : `after: ${last + 1}`
  return `To go on without them, send ${beyond ? `pos: ${beyond.seq}, or ` : ''}${bound}`
}
