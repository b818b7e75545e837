// What a node tells of accounts, in its spelling. The dev chain bills no resources, so every limit is -1.
import { legacyPublicKey, parsePublicKey } from '../antelope/keys.js'
import { symbolKey } from '../antelope/symbol.js'
import type { DevChain } from './dev-chain.js'
import type { State } from './ledger.js'
import { ANY_PERMISSION, type Level } from './permissions.js'
import { isoTime } from './wire.js'

const UNLIMITED = { used: -1, available: -1, max: -1 }

/** The answer to get_account. Undefined if there is no such account. */
export function describeAccount({ ledger, head, createdMs }: DevChain, account: string): object | undefined {
  const permissions = ledger.state.permissions.get(account)
  if (!permissions) return undefined
  const linkedTo = (name: string): object[] =>
    permissions.links
      .filter(({ permission }) => permission === name)
      .map(({ contract, action }) => ({ account: contract, action: action || undefined }))
  return {
    account_name: account,
    head_block_num: head.num,
    head_block_time: isoTime(head.timeMs),
    privileged: account === 'eosio' || account === 'eosio.msig',
    last_code_update: isoTime(0),
    created: isoTime(createdMs.get(account) ?? 0),
    core_liquid_balance: ledger.row('eosio.token', 'accounts', account, symbolKey('EOS'))?.[0],
    ram_quota: -1,
    net_weight: -1,
    cpu_weight: -1,
    net_limit: UNLIMITED,
    cpu_limit: UNLIMITED,
    ram_usage: 0,
    permissions: permissions.authorities.map(({ name, parent, authority }) => ({
      perm_name: name,
      parent,
      required_auth: { ...authority, keys: authority.keys.map((one) => ({ ...one, key: legacyPublicKey(one.key) })) },
      linked_actions: linkedTo(name),
    })),
    total_resources: null,
    self_delegated_bandwidth: null,
    refund_request: null,
    voter_info: null,
    rex_info: null,
    eosio_any_linked_actions: linkedTo(ANY_PERMISSION),
  }
}

/** The rows of get_accounts_by_authorizers. An account without a permission stands for all of its permissions. */
export function findAuthorized(state: State, asked: { keys?: string[]; accounts?: (string | Level)[] }): object[] {
  const keys = (asked.keys ?? []).map((text) => {
    const key = parsePublicKey(text)
    if (!key) throw new Error(`${text} is not a public key`)
    return key
  })
  const levels = (asked.accounts ?? []).map((one) => (typeof one === 'string' ? { actor: one, permission: '' } : one))
  const isAsked = ({ actor, permission }: Level): boolean =>
    levels.some((level) => level.actor === actor && (level.permission || permission) === permission)
  return [...state.permissions].flatMap(([account_name, permissions]) =>
    (permissions?.authorities ?? []).flatMap(({ name: permission_name, authority }) =>
      [
        ...authority.accounts
          .filter(({ permission }) => isAsked(permission))
          .map(({ permission, weight }) => ({ authorizing_account: permission, weight })),
        ...authority.keys
          .filter(({ key }) => keys.includes(key))
          .map(({ key, weight }) => ({ authorizing_key: legacyPublicKey(key), weight })),
      ].map((match) => ({ account_name, permission_name, ...match, threshold: authority.threshold })),
    ),
  )
}
