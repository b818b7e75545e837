import { NodeError } from '../../node/rpc/errors.js'
import type { Context } from '../api/context.js'
import { badParameter, blockNumber, boolean, optional, type Parameter } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import { NO_BLOCKS } from '../api/stored.js'
import { timeOf } from '../history/action.js'
import { signedTransaction } from '../history/signed-transaction.js'
import { COVERAGE_FIELDS, type Coverage, gapsIn, gapWithin, refusalAt } from './gaps.js'
import { ACTION_FIELDS, type StoredAction } from './stored-action.js'
import { TRACE, type Trace, tracesOf } from './traces.js'

const TX_NOT_FOUND = 3040011
const ID_LENGTH = 64

const QUERY = `query V1Transaction($chain: String!, $id: String_comparison_exp!) {
  ${COVERAGE_FIELDS}
  transactions(where: {chain: {_eq: $chain}, transaction_id: $id}, limit: 2) {
    transaction_id block_num cpu_usage_us net_usage_words
    actions(order_by: {global_sequence: asc}) { ${ACTION_FIELDS} }
  }
}`

interface Transaction {
  transaction_id: string
  block_num: number
  cpu_usage_us: number | null
  net_usage_words: number | null
  actions: StoredAction[]
}

const ID: Parameter<string> = {
  description: "The transaction's id, or at least its first 8 digits.",
  schema: { type: 'string', pattern: '^[0-9a-fA-F]{8,64}$' },
  expects: '8 to 64 hexadecimal digits',
  parse: (given) => (/^[0-9a-f]{8,64}$/i.test(given) ? given.toLowerCase() : undefined),
}

export const getTransaction = defineRoute({
  path: '/v1/history/get_transaction',
  methods: ['POST', 'GET'],
  summary: 'A transaction with its traces',
  description:
    'The traces are those of its whitelisted actions and their notifications. The signatures and the header come ' +
    "from the node's get_block, and are left out if no node gives that block.",
  parameters: {
    id: ID,
    block_num_hint: optional(
      blockNumber('Where it is expected. If it is not found, only a gap there is a reason to wait.'),
    ),
    traces: optional(boolean('Whether to give the traces.'), true),
  },
  answer: json.object(
    {
      id: json.string(),
      block_num: json.integer(),
      block_time: json.string(),
      head_block_num: json.integer('The last block that is stored.'),
      last_irreversible_block: json.integer(),
      irreversible: json.boolean(),
      trx: json.object({
        receipt: json.object({ status: json.string() }),
        trx: json.object({ actions: json.array(json.anything()) }),
      }),
    },
    { transaction_num: json.integer('Its place in its block, from 0.'), traces: json.array(TRACE) },
  ),
  async handle({ id, block_num_hint: hint, traces: withTraces }, context) {
    const { transaction, coverage } = await find(context, id, hint)
    const { transaction_id, block_num, cpu_usage_us, net_usage_words, actions } = transaction
    const [status] = coverage.sync_status
    const traces = await tracesOf(context, actions, status)
    const signed = await signedTransaction(context, transaction_id, block_num, actions[0]?.block?.block_id)
    return {
      id: transaction_id,
      block_num,
      block_time: timeOf((actions[0] as StoredAction).timestamp),
      head_block_num: status.last_block,
      last_irreversible_block: status.irreversible_block,
      irreversible: block_num <= status.irreversible_block,
      transaction_num: signed?.place,
      trx: {
        receipt: { status: 'executed', cpu_usage_us, net_usage_words, trx: signed?.packed ?? [0, transaction_id] },
        trx: signed?.unpacked ?? storedActions(traces),
      },
      traces: withTraces ? traces : undefined,
    }
  },
})

async function find(
  context: Context,
  id: string,
  hint: number | undefined,
): Promise<{ transaction: Transaction; coverage: Coverage }> {
  const stored = await context.stored()
  stored.requireActions({ blocks: NO_BLOCKS })
  const variables = { chain: context.chain, id: id.length === ID_LENGTH ? { _eq: id } : { _like: `${id}%` } }
  const { transactions, ...coverage } = await context.ask<Coverage & { transactions: Transaction[] }>(QUERY, variables)
  const [transaction, other] = transactions.filter(({ actions }) => actions.length > 0)
  if (other && other.transaction_id !== transaction?.transaction_id)
    throw badParameter('id', 'begins the ids of several transactions: give more digits')
  const gaps = gapsIn(coverage)
  const block = transaction?.block_num ?? hint
  const gap = block ? gapWithin(gaps, { first: block, last: block }) : gaps.find(({ reason }) => reason === 'missing')
  if (gap) throw refusalAt(gap)
  if (transaction) return { transaction, coverage }
  const { first_block, last_block } = coverage.sync_status[0]
  const message = `no transaction ${id} with a whitelisted action is in the blocks ${first_block} to ${last_block}`
  throw new NodeError(message, TX_NOT_FOUND, 'tx_not_found')
}

/** The transaction's own actions, as far as they are whitelisted. */
function storedActions(traces: Trace[]): object {
  const own = traces.filter(({ creator_action_ordinal }) => creator_action_ordinal === 0)
  const acts = (isFree: boolean): object[] => own.filter((one) => one.context_free === isFree).map(({ act }) => act)
  return { context_free_actions: acts(true), actions: acts(false) }
}
