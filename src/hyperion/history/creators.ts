import { NodeError } from '../../node/rpc/errors.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Context } from '../api/context.js'
import { integer, name, optional } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import { timeOf } from './action.js'
import { SYSTEM } from './action-data.js'
import { named, type Where } from './where.js'

const NEWACCOUNT = { contract: SYSTEM, action: 'newaccount' }
/** The chain makes these itself, in its first block. */
const OF_GENESIS = [SYSTEM, 'eosio.null', 'eosio.prods']
/** Clients refuse an empty id. */
const NO_TRANSACTION = '0'.repeat(64)

const CREATIONS = `query HyperionCreations($where: actions_bool_exp!, $limit: Int!, $skip: Int!) {
  rows: actions(where: $where, order_by: {global_sequence: desc}, limit: $limit, offset: $skip) {
    block_num timestamp trx_id: transaction_id
    creator: data(path: "creator") name: data(path: "name") newact: data(path: "newact")
  }
}`

/** Older system contracts call the new account `newact`. */
interface Creation {
  block_num: number
  timestamp: string
  trx_id: string
  creator: string
  name: string | null
  newact: string | null
}

async function readCreations(context: Context, condition: Where, limit: number, skip = 0): Promise<Creation[]> {
  const where = { chain: { _eq: context.chain }, ...named(NEWACCOUNT), ...condition }
  return (await context.ask<{ rows: Creation[] }>(CREATIONS, { where, limit, skip })).rows
}

const GENESIS = `query HyperionGenesis($chain: String!) {
  block: blocks_by_pk(chain: $chain, block_num: 1) { timestamp }
}`

const createdAt = async (context: Context, account: string): Promise<string> =>
  (await context.askNode<{ created: string }>('get_account', { account_name: account })).created

async function genesisTime(context: Context): Promise<string> {
  const { block } = await context.ask<{ block: { timestamp: string } | null }>(GENESIS, { chain: context.chain })
  return block ? timeOf(block.timestamp) : createdAt(context, SYSTEM)
}

/** Without the whole history, only the node can tell an account that does not exist from one that is older. */
async function refuseUnknown(context: Context, account: string): Promise<never> {
  const stored = await context.stored()
  if (stored.reachesGenesis(stored.requireActions({ ...NEWACCOUNT, whole: true })))
    throw new NodeError(`unknown account: no action has created ${account}`, 0, 'unknown_account')
  const date = context.hasNode ? `, which dates from ${await createdAt(context, account)}` : ''
  throw new Refusal(
    'history-incomplete',
    `no stored action created ${account}${date}: older accounts need the whitelist entry ` +
      `{chain: ${context.chain}, contract: ${SYSTEM}, actions: [newaccount], start_block: 1}, ` +
      'and no INDEX_FROM_BLOCK over 1',
  )
}

export const getCreator = defineRoute({
  path: '/v2/history/get_creator',
  methods: ['GET'],
  summary: 'Who created an account',
  description: `It needs the action newaccount of ${SYSTEM}, from the block in which the account was created.`,
  parameters: { account: { ...name('The account.'), example: SYSTEM } },
  answer: json.object({
    cached: json.boolean('Always false.'),
    account: json.string(),
    creator: json.string('__self__ for an account that the chain began with.'),
    timestamp: json.string(),
    block_num: json.integer(),
    trx_id: json.string('Zeros for an account that the chain began with.'),
  }),
  async handle({ account }, context) {
    const answer = { cached: false, account }
    if (OF_GENESIS.includes(account)) {
      const timestamp = await genesisTime(context)
      return { ...answer, creator: '__self__', timestamp, block_num: 1, trx_id: NO_TRANSACTION }
    }
    const [found] = await readCreations(context, { data: { _at: { path: ['name', 'newact'], _in: [account] } } }, 1)
    const { creator, timestamp, block_num, trx_id } = found ?? (await refuseUnknown(context, account))
    return { ...answer, creator, timestamp: timeOf(timestamp), block_num, trx_id }
  },
})

export const getCreatedAccounts = defineRoute({
  path: '/v2/history/get_created_accounts',
  methods: ['GET'],
  summary: 'The accounts that an account created',
  description: `The newest come first. It needs the action newaccount of ${SYSTEM}.`,
  parameters: {
    account: { ...name('The creator.'), example: SYSTEM },
    limit: optional(integer('How many to give.', { cutTo: 1000 }), 100),
    skip: optional(integer('How many to pass over.', { max: 100_000 }), 0),
  },
  answer: json.object({
    accounts: json.array(json.object({ name: json.string(), timestamp: json.string(), trx_id: json.string() })),
  }),
  async handle({ account, limit, skip }, context) {
    const stored = await context.stored()
    // A creator must authorise the action, so the account index leads to it.
    const byAccount = { account: { _eq: account }, data: { _contains: { creator: account } } }
    const rows = await readCreations(context, byAccount, limit, skip)
    const blocks = { first: rows[limit - 1]?.block_num ?? 1, last: stored.position.lastBlock }
    stored.requireActions({ ...NEWACCOUNT, account, whole: true, blocks })
    return {
      accounts: rows.map(({ name, newact, timestamp, trx_id }) => ({
        name: name ?? newact,
        timestamp: timeOf(timestamp),
        trx_id,
      })),
    }
  },
})
