import { covers } from '../../whitelist/selection.js'
import { blockNumber, id, optional } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import type { Stored, StoredEntry } from '../api/stored.js'
import { ACTION_FIELDS, type ActionRow, TRACED_ACTION, tracedAction } from './action.js'
import { signedTransaction } from './signed-transaction.js'

// With no limit, a transaction of more actions than a result may hold is an error.
const TRANSACTION = `query HyperionTransaction($chain: String!, $id: String!, $block: Int_comparison_exp!) {
  rows: actions(
    where: {chain: {_eq: $chain}, transaction_id: {_eq: $id}, block_num: $block}, order_by: {global_sequence: asc}
  ) { ${ACTION_FIELDS} }
  status: sync_status(where: {chain: {_eq: $chain}}) { lib: irreversible_block }
}`

interface Data {
  rows: ActionRow[]
  status: { lib: number }[]
}

const EVERY_ACTION = { contract: '*', actions: ['*'], tables: [], accounts: null, exclude: [] }

const storingEveryAction = ({ entries }: Stored, block: number): StoredEntry[] =>
  entries.filter((entry) => entry.startBlock <= block && covers(entry, { ...entry, ...EVERY_ACTION }))

export const getTransaction = defineRoute({
  path: '/v2/history/get_transaction',
  methods: ['GET'],
  summary: 'A transaction, by its id',
  description: 'All its whitelisted actions, in the order of execution. For an unknown one, `executed` is false.',
  parameters: {
    id: id("The transaction's id."),
    block_hint: optional(blockNumber('The block to look in first.')),
  },
  answer: json.object(
    {
      executed: json.boolean('Whether it is stored.'),
      trx_id: json.string(),
      lib: json.integer('The last irreversible block.'),
      cached_lib: json.boolean('Always false.'),
      actions: json.array(TRACED_ACTION),
    },
    { message: json.string('Why a transaction that is not stored may have run all the same.') },
  ),
  async handle({ id, block_hint }, context) {
    const stored = await context.stored()
    const read = (block: object): Promise<Data> => context.ask(TRANSACTION, { chain: context.chain, id, block })
    const hinted = block_hint ? await read({ _eq: block_hint }) : undefined
    const { rows, status } = hinted?.rows.length ? hinted : await read({})
    const [first] = rows
    const answer = { executed: first !== undefined, trx_id: id, lib: status[0]?.lib ?? 0, cached_lib: false }
    if (!first) {
      stored.requireActions({})
      return { ...answer, actions: [], message: doubtOf(stored) }
    }
    const isBeingFilled = stored.gaps.some(
      (gap) => gap.first_block <= first.block_num && first.block_num <= gap.last_block,
    )
    const signed = await signedTransaction(context, id, first.block_num, first.block?.block_id ?? undefined)
    const ofWhole = {
      signatures: signed?.signatures,
      inline_count: rows.reduce((count, { notified }) => count + 1 + notified.length, -1),
      inline_filtered: isBeingFilled || storingEveryAction(stored, first.block_num).length === 0,
    }
    return { ...answer, actions: rows.map((row) => ({ ...tracedAction(row), ...(row === first && ofWhole) })) }
  },
})

function doubtOf(stored: Stored): string | undefined {
  const entries = storingEveryAction(stored, stored.position.lastBlock)
  if (entries.length === 0)
    return "this server knows only transactions with a whitelisted action: all need {contract: '*', actions: ['*']}"
  return stored.reachesGenesis(entries) ? undefined : "this server does not have all of the chain's history"
}
