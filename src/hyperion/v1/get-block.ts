import { Refusal } from '../../runtime/refusal.js'
import { badParameter, blockNumber, id, LAST_BLOCK, optional } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import { NO_BLOCKS } from '../api/stored.js'
import { COVERAGE_FIELDS, type Coverage, gapsIn, gapWithin, refusalAt } from './gaps.js'
import { ACTION_FIELDS, type StoredAction } from './stored-action.js'
import { type Trace, tracesOf } from './traces.js'

const QUERY = `query V1Block($chain: String!, $block: Int!) {
  ${COVERAGE_FIELDS}
  blocks(where: {chain: {_eq: $chain}, block_num: {_eq: $block}}) { block_id previous timestamp producer }
  actions(where: {chain: {_eq: $chain}, block_num: {_eq: $block}}, order_by: {global_sequence: asc}) {
    ${ACTION_FIELDS}
  }
}`

interface Data extends Coverage {
  blocks: { block_id: string; previous: string | null; timestamp: string; producer: string }[]
  actions: StoredAction[]
}

const ACTION = json.object(
  {
    global_sequence: json.integer(),
    receiver: json.string(),
    account: json.string(),
    action: json.string(),
    authorization: json.array(json.object({ account: json.string(), permission: json.string() })),
  },
  {
    data: json.string('In hex.'),
    return_value: json.string('In hex.'),
    params: json.anything('The data, if it can be decoded.'),
    return_data: json.anything(),
  },
)

export const getBlock = defineRoute({
  path: '/v1/trace_api/get_block',
  methods: ['POST', 'GET'],
  summary: 'A block with its traces',
  description: 'It has the whitelisted actions and their notifications, and only the transactions that have any.',
  parameters: {
    block_num: optional({ ...blockNumber("The block's number."), example: 10 }),
    block_id: optional(id('Or its id.')),
  },
  answer: json.object({
    id: json.string(),
    number: json.integer(),
    previous_id: json.string(),
    status: json.string('irreversible or pending.'),
    timestamp: json.string(),
    producer: json.string(),
    transactions: json.array(json.object({ id: json.string(), actions: json.array(ACTION) })),
  }),
  async handle({ block_num, block_id }, context) {
    // A block's id begins with its number.
    const number = block_num ?? (block_id && Math.min(Number.parseInt(block_id.slice(0, 8), 16), LAST_BLOCK))
    if (typeof number !== 'number') throw badParameter('block_num', 'or block_id is required')
    const stored = await context.stored()
    stored.requireActions({ blocks: NO_BLOCKS })
    const { blocks, actions, ...coverage } = await context.ask<Data>(QUERY, { chain: context.chain, block: number })
    const [[block], [status]] = [blocks, coverage.sync_status]
    const gap = gapWithin(gapsIn(coverage), { first: number, last: number })
    if (gap) throw refusalAt(gap)
    if (!block || block.block_id !== (block_id ?? block.block_id))
      throw new Refusal('not-found', `the block ${block_id ?? number} is not stored`)

    const transactions = new Map<string, object[]>()
    for (const trace of await tracesOf(context, actions, status)) {
      const listed = transactions.get(trace.trx_id) ?? []
      listed.push(actionOf(trace))
      transactions.set(trace.trx_id, listed)
    }
    return {
      id: block.block_id,
      number,
      previous_id: block.previous ?? '0'.repeat(64),
      status: number <= status.irreversible_block ? 'irreversible' : 'pending',
      timestamp: new Date(block.timestamp).toISOString(),
      producer: block.producer,
      transactions: [...transactions].map(([id, actions]) => ({ id, actions })),
    }
  },
})

const actionOf = ({ receipt, receiver, act, ...trace }: Trace): object => ({
  global_sequence: receipt.global_sequence,
  receiver,
  account: act.account,
  action: act.name,
  authorization: act.authorization.map(({ actor, permission }) => ({ account: actor, permission })),
  data: act.hex_data,
  return_value: trace.return_value_hex_data,
  params: act.data === act.hex_data ? undefined : act.data,
  return_data: 'return_value_data' in trace ? trace.return_value_data : undefined,
})
