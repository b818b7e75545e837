// Keys and the accounts that control others come from the node, which has them for all accounts, however old.
import { legacyPublicKey, parsePublicKey } from '../../../antelope/keys.js'
import { NodeError } from '../../../node/rpc/errors.js'
import { NotForwarded } from '../../../node/rpc/forwarder.js'
import { Refusal } from '../../../runtime/refusal.js'
import type { Context } from '../../api/context.js'
import { boolean, name, optional, type Parameter, text } from '../../api/parameters.js'
import { defineRoute } from '../../api/route.js'
import { json } from '../../api/schema.js'

interface Authorized {
  account_name: string
  permission_name: string
  authorizing_account?: { permission: string }
  weight: number
  threshold: number
}

const METHOD = 'get_accounts_by_authorizers'

const PUBLIC_KEY: Parameter<string> = {
  ...text('A key of any kind: EOS..., PUB_K1_..., PUB_R1_... or PUB_WA_....'),
  expects: 'a public key such as EOS... or PUB_K1_..., with the right checksum',
  parse: (given) => parsePublicKey(given.trim()),
  example: 'EOS6MRyAjQq8ud7hVNYcfnVPJqcVpscN5So8BhtHuGYqET5GDW5CV',
}

/** Without enable-account-queries, a node does not have the route, and answers 404. */
const lacksRoute = (error: unknown): boolean =>
  (error instanceof NotForwarded && error.status === 404) ||
  (error instanceof NodeError && error.message.includes('Unknown Endpoint'))

/** Asks the same question in one spelling after another, until the node takes one. The rows are sorted. */
async function askAuthorizers(context: Context, [body, ...others]: object[]): Promise<Authorized[]> {
  try {
    const { accounts } = await context.askNode<{ accounts?: Authorized[] }>(METHOD, body as object)
    if (!Array.isArray(accounts)) throw new Refusal('rpc-failed', `the node's answer to ${METHOD} has no accounts`)
    const placeOf = (row: Authorized): string => `${row.account_name} ${row.permission_name}`
    return accounts.sort((a, b) => Number(placeOf(a) > placeOf(b)) - Number(placeOf(a) < placeOf(b)))
  } catch (error) {
    if (others.length > 0 && (error instanceof NodeError || lacksRoute(error))) return askAuthorizers(context, others)
    if (!lacksRoute(error)) throw error
    throw new Refusal('unavailable', `the node does not serve ${METHOD}: it needs enable-account-queries = true`)
  }
}

function authorizedByKey(context: Context, key: string): Promise<Authorized[]> {
  const spellings = [...new Set([key, legacyPublicKey(key)])]
  return askAuthorizers(
    context,
    spellings.map((spelling) => ({ keys: [spelling] })),
  )
}

function byAccount(rows: Authorized[]): { names: string[]; groups: Authorized[][] } {
  const groups = new Map(rows.map(({ account_name }): [string, Authorized[]] => [account_name, []]))
  for (const row of rows) groups.get(row.account_name)?.push(row)
  return { names: [...groups.keys()], groups: [...groups.values()] }
}

const ACCOUNT_NAMES = json.array(json.string(), 'Each account once, by name.')
const FROM_THE_NODE = 'The node answers this, and needs enable-account-queries for it.'

export const getKeyAccounts = defineRoute({
  path: '/v2/state/get_key_accounts',
  methods: ['GET', 'POST'],
  summary: 'The accounts that have a key',
  description: FROM_THE_NODE,
  parameters: { public_key: PUBLIC_KEY, details: optional(boolean('Adds the permissions that have it.'), false) },
  answer: json.object(
    { account_names: ACCOUNT_NAMES },
    {
      permissions: json.array(
        json.object({
          owner: json.string('The account.'),
          name: json.string('The permission.'),
          weight: json.integer("The key's weight in it."),
          threshold: json.integer(),
        }),
      ),
    },
  ),
  async handle({ public_key, details }, context) {
    const rows = await authorizedByKey(context, public_key)
    const permissions = rows.map(({ account_name: owner, permission_name: name, weight, threshold }) => ({
      owner,
      name,
      weight,
      threshold,
    }))
    return { account_names: byAccount(rows).names, ...(details && { permissions }) }
  },
})

export const getKeyAccountsV1 = defineRoute({
  path: '/v1/history/get_key_accounts',
  methods: ['POST', 'GET'],
  summary: 'The accounts that have a key',
  description: FROM_THE_NODE,
  parameters: { public_key: PUBLIC_KEY },
  answer: json.object({
    account_names: ACCOUNT_NAMES,
    permissions: json.array(json.array(json.string()), 'For each account, the permissions that have the key.'),
  }),
  async handle({ public_key }, context) {
    const { names, groups } = byAccount(await authorizedByKey(context, public_key))
    return { account_names: names, permissions: groups.map((rows) => rows.map((row) => row.permission_name)) }
  },
})

export const getControlledAccounts = defineRoute({
  path: '/v1/history/get_controlled_accounts',
  methods: ['POST', 'GET'],
  summary: 'The accounts whose permissions name an account',
  description: FROM_THE_NODE,
  parameters: { controlling_account: { ...name('The account that they name.'), example: 'alice' } },
  answer: json.object({
    controlled_accounts: ACCOUNT_NAMES,
    permissions: json.array(json.string(), 'For each account, its permissions that name it, with commas.'),
    controlled_auths: json.array(json.string(), 'For each account, the permissions that those name, in that order.'),
  }),
  async handle({ controlling_account }, context) {
    const { names, groups } = byAccount(await askAuthorizers(context, [{ accounts: [controlling_account] }]))
    return {
      controlled_accounts: names,
      permissions: groups.map((rows) => rows.map((row) => row.permission_name).join()),
      controlled_auths: groups.map((rows) => rows.map((row) => row.authorizing_account?.permission).join()),
    }
  },
})
