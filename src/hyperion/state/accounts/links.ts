// The node knows which links an account has, however old they are. Only a stored linkauth tells when one was made.
// Where those actions are stored from genesis, they tell both, for all accounts.
import { Refusal } from '../../../runtime/refusal.js'
import type { Context } from '../../api/context.js'
import { badParameter, integer, name, optional } from '../../api/parameters.js'
import { defineRoute } from '../../api/route.js'
import { json } from '../../api/schema.js'
import { timeOf } from '../../history/action.js'
import { TOTAL } from '../../history/total.js'
import { type NodeAccount, readAccount } from './node-account.js'

/** An empty `action` links all of a contract. */
interface Link {
  block_num: number
  timestamp: string
  account: string
  permission: string
  code: string
  action: string
}

interface LinkAction {
  action: string
  block_num: number
  timestamp: string
  data: { account: string; code: string; type: string; requirement: string }
  decode_error: string | null
}

const ACTIONS = ['linkauth', 'unlinkauth']

/** The zero of a block's number and of its time, since @wharfkit/hyperion throws on null. */
const UNDATED = { block_num: 0, timestamp: '2000-01-01T00:00:00.000' }

const QUERY = `query HyperionLinks($where: actions_bool_exp!) {
  actions(where: $where, order_by: {global_sequence: desc}) { action block_num timestamp data decode_error }
}`

export const LINK = json.object({
  block_num: json.integer('0 if its linkauth is not stored, as when it is older than the first block.'),
  timestamp: json.string(`${UNDATED.timestamp} in the same case.`),
  account: json.string(),
  permission: json.string(),
  code: json.string(),
  action: json.string('Empty for a link to all of the contract.'),
})

const keyOf = (account: string, code: string, action: string): string => `${account} ${code} ${action}`

/** The links that the stored actions have made and not removed, newest first. */
async function storedLinks(context: Context, account: string | undefined, code?: string): Promise<Map<string, Link>> {
  const where = {
    chain: { _eq: context.chain },
    contract: { _eq: 'eosio' },
    action: { _in: ACTIONS },
    // An account always authorises its own links.
    ...(account ? { account: { _eq: account } } : code && { data: { _contains: { code } } }),
  }
  const { actions } = await context.ask<{ actions: LinkAction[] }>(QUERY, { where })
  const [links, seen] = [new Map<string, Link>(), new Set<string>()]
  for (const { action, block_num, timestamp, data, decode_error } of actions) {
    if (decode_error)
      throw new Refusal('history-incomplete', `a ${action} in block ${block_num} cannot be decoded: ${decode_error}`)
    const key = keyOf(data.account, data.code, data.type)
    if (action === 'linkauth' && !seen.has(key) && (account ?? data.account) === data.account) {
      const link = { account: data.account, permission: data.requirement, code: data.code, action: data.type }
      links.set(key, { block_num, timestamp: timeOf(timestamp), ...link })
    }
    seen.add(key)
  }
  return links
}

/** Whether every link and unlink of the account, or else of all accounts, is stored. */
async function hasAllLinkActions(context: Context, account: string | undefined): Promise<boolean> {
  const stored = await context.stored()
  return ACTIONS.every((action) =>
    stored.reachesGenesis(stored.requireActions({ contract: 'eosio', action, account, whole: true })),
  )
}

/** Those of an account as the node gave it, newest first. */
export async function linksOf(context: Context, node: NodeAccount): Promise<Link[]> {
  const account = node.account_name
  if (node.permissions.some(({ linked_actions }) => !linked_actions)) {
    if (await hasAllLinkActions(context, account)) return [...(await storedLinks(context, account)).values()]
    throw new Refusal('history-incomplete', `the node is too old to list links, so ${NEEDS_GENESIS}`)
  }
  const present = [
    ...node.permissions,
    { perm_name: 'eosio.any', linked_actions: node.eosio_any_linked_actions },
  ].flatMap(({ perm_name: permission, linked_actions = [] }) =>
    linked_actions.map(({ account: code, action = '' }) => ({ account, permission, code, action })),
  )
  if (present.length === 0) return []
  const stored = await context.stored()
  stored.requireActions({ contract: 'eosio', action: 'linkauth', account, whole: true })
  const dated = await storedLinks(context, account)
  const order = [...dated.values()]
  return present
    .map((link): Link => {
      const found = dated.get(keyOf(account, link.code, link.action))
      return found?.permission === link.permission ? found : { ...UNDATED, ...link }
    })
    .sort((a, b) => b.block_num - a.block_num || order.indexOf(a) - order.indexOf(b))
}

const NEEDS_GENESIS = "eosio's linkauth and unlinkauth must be stored from genesis, with start_block: 1"

async function findLinks(context: Context, account: string | undefined, code: string | undefined): Promise<Link[]> {
  if (account && context.hasNode) {
    const node = await readAccount(context, account)
    return node ? linksOf(context, node) : []
  }
  if (await hasAllLinkActions(context, account)) return [...(await storedLinks(context, account, code)).values()]
  if (context.hasNode) throw badParameter('account', `is required, or else ${NEEDS_GENESIS}`)
  throw new Refusal('history-incomplete', `the server has no RPC_URL, so ${NEEDS_GENESIS}`)
}

export const getLinks = defineRoute({
  path: '/v2/state/get_links',
  methods: ['GET'],
  summary: 'Links between permissions and actions, newest first',
  description: "Without an account, or without a node, it needs eosio's linkauth and unlinkauth from genesis.",
  parameters: {
    account: { ...optional(name('Whose links.')), example: 'alice' },
    code: optional(name('The linked contract.')),
    action: optional(name('The linked action.')),
    permission: optional(name('The permission that the link requires.')),
    limit: optional(integer('How many links to give.', { cutTo: 1000 }), 50),
    skip: optional(integer('How many to pass over first.'), 0),
  },
  answer: json.object({ cached: json.boolean('Always false.'), total: TOTAL, links: json.array(LINK) }),
  async handle({ account, limit, skip, ...wanted }, context) {
    const links = (await findLinks(context, account, wanted.code)).filter((link) =>
      (['code', 'action', 'permission'] as const).every((field) => (wanted[field] ?? link[field]) === link[field]),
    )
    return { cached: false, total: { value: links.length, relation: 'eq' }, links: links.slice(skip, skip + limit) }
  },
})
