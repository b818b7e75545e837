import { NodeError } from '../../../node/rpc/errors.js'
import { integer, name, optional } from '../../api/parameters.js'
import { defineRoute } from '../../api/route.js'
import { json } from '../../api/schema.js'
import { LISTED_ACTION, listedAction } from '../../history/action.js'
import { findActions } from '../../history/find-actions.js'
import { track } from '../../history/total.js'
import { QUIET_TOKENS } from '../loaded.js'
import { TOKEN, tokensOf } from '../tokens.js'
import { LINK, linksOf } from './links.js'
import { readAccount } from './node-account.js'

const ACCOUNT_QUERY_EXCEPTION = 3060002

export const getAccount = defineRoute({
  path: '/v2/state/get_account',
  methods: ['GET'],
  summary: 'An account, with its links, balances and newest actions',
  description: 'It needs a node, and what get_links, get_tokens and get_actions need for this account.',
  parameters: {
    account: { ...name('The account.'), example: 'alice' },
    limit: optional(integer('How many actions to give.', { cutTo: 1000 }), 20),
    skip: optional(integer('How many actions to pass over.', { max: 10_000 }), 0),
    track: { ...track, description: 'How far to count total_actions: a number, or true for all.' },
  },
  answer: json.object(
    {
      account: json.object({ account_name: json.string() }, {}, "The node's answer to get_account."),
      links: json.array(LINK),
      tokens: json.array(TOKEN),
      total_actions: json.integer('It stops where track says.'),
      actions: json.array(LISTED_ACTION, 'As get_actions gives them with noBinary.'),
    },
    { message: QUIET_TOKENS },
  ),
  async handle(search, context) {
    const account = await readAccount(context, search.account)
    if (!account) {
      const message = `the account ${search.account} does not exist`
      throw new NodeError(message, ACCOUNT_QUERY_EXCEPTION, 'account_query_exception')
    }
    const { tokens, message } = await tokensOf(context, search.account)
    const links = await linksOf(context, account)
    const { rows, total } = await findActions(context, { ...search, sort: 'desc' })
    const actions = rows.map((row) => listedAction(row, true))
    return { account, links, tokens, total_actions: total?.value ?? rows.length, actions, message }
  },
})
