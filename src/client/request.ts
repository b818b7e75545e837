import type { FollowOptions } from './options.js'

/** All that a connection needs to ask for the feed. */
export interface FeedRequest {
  url: URL
  headers: Record<string, string>
  query: string
  variables: Record<string, unknown>
}

const ACTION_FIELDS = `chain global_sequence block_num timestamp transaction_id action_ordinal parent contract action
  receiver authorization notified data decode_error`
const DELTA_FIELDS = 'chain block_num contract table scope row_key primary_key payer present data decode_error'

/** It names its contracts, which are none, so that the gap of an unwanted contract does not hold up the feed. */
const NOTHING = { contract: { _in: [] }, _or: [] }

export function requestFor(options: FollowOptions): FeedRequest {
  const { actions, tableDeltas, select, apiKey, adminSecret } = options
  const otherwise = actions || tableDeltas ? NOTHING : {}
  return {
    url: socketUrl(typeof options.url === 'object' ? options.url.href : options.url),
    headers: {
      ...options.headers,
      ...(apiKey && { 'x-chaingraph-api-key': apiKey }),
      ...(adminSecret && { 'x-hasura-admin-secret': adminSecret }),
    },
    query: `subscription FollowEvents($chain: String, $after: String, $fromBlock: Int, $irreversibleOnly: Boolean,
        $actions: actions_bool_exp, $tableDeltas: table_deltas_bool_exp) {
      events(chain: $chain, after: $after, from_block: $fromBlock, irreversible_only: $irreversibleOnly,
          actions: $actions, table_deltas: $tableDeltas, mark_start: true) {
        type cursor block_num block_id irreversible_block_num
        actions { ${select?.actions ?? ACTION_FIELDS} }
        table_deltas { ${select?.tableDeltas ?? DELTA_FIELDS} }
      }
    }`,
    variables: asJson({
      chain: options.chain,
      fromBlock: options.fromBlock,
      irreversibleOnly: options.irreversibleOnly,
      actions: actions ?? otherwise,
      tableDeltas: tableDeltas ?? otherwise,
    }),
  }
}

function socketUrl(address: string): URL {
  const page = (globalThis as { location?: { href: string } }).location?.href
  if (!/^(https?|wss?):\/\/[^/]/i.test(address) && !(page && address?.startsWith('/')))
    throw new TypeError('followEvents needs a url that begins with http://, https://, ws:// or wss://')
  const url = new URL(address, page)
  url.protocol = url.protocol.replace('http', 'ws')
  url.hash = ''
  if (url.pathname === '/') url.pathname = '/v1/graphql'
  return url
}

/** JSON would drop the condition `_eq: undefined`, and turn a `fromBlock` of NaN into the head. */
function asJson(variables: Record<string, unknown>): Record<string, unknown> {
  const text = JSON.stringify(variables, (key, value) => {
    if (Number.isNaN(value) || (value === undefined && /^_(?!and$|or$|not$)/.test(key)))
      throw new TypeError(`followEvents was given ${value} for ${key}`)
    return typeof value === 'bigint' ? String(value) : value
  })
  return JSON.parse(text)
}
