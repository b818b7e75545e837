import { Encoder } from '../antelope/encoder.js'
import { TOKEN_ABI } from './abis.js'
import type { DevAction } from './actions.js'
import { keyAuthority, type Level } from './permissions.js'
import { newAccount, setAbi } from './traffic.js'

const TRADING_KEY = 'PUB_K1_6VcbXmmj1E9fRS6ph9G73b32budDZTQVZLdPrcWowqYwFSDwqS'
const ROTATED_KEY = 'PUB_R1_5rTJo9SeJr69FqGSnU8NxfTpxvzLyNV1s3tkv5uSMv3GuQ5HqZ'

const active = (actor: string): Level => ({ actor, permission: 'active' })

/** An action that is authorised by the account in its first field, unless another is named. */
const actionOf =
  (contract: string) =>
  (action: string, values: [string, ...unknown[]], actor = values[0]): DevAction => ({
    contract,
    action,
    actor,
    values,
  })
const [system, msig] = [actionOf('eosio'), actionOf('eosio.msig')]

function proposePayment(from: string, name: string, approvers: string[]): DevAction {
  const data = new Encoder(TOKEN_ABI).encode('transfer', { from, to: 'dave', quantity: '1.0000 EOS', memo: name })
  const transaction = {
    expiration: '2100-01-01T00:00:00.000',
    ref_block_num: 0,
    ref_block_prefix: 0,
    max_net_usage_words: 0,
    max_cpu_usage_ms: 0,
    delay_sec: 0,
    context_free_actions: [],
    actions: [{ account: 'eosio.token', name: 'transfer', authorization: [active(from)], data: data.toString('hex') }],
    transaction_extensions: [],
  }
  return msig('propose', [from, name, approvers.map(active), transaction])
}

/** Keys, links, votes and proposals, so that every route of the API has something to show. */
export const firstGovernance = (): DevAction[] => [
  setAbi('eosio'),
  newAccount('eosio.msig'),
  setAbi('eosio.msig'),
  system('updateauth', ['alice', 'trade', 'active', keyAuthority(TRADING_KEY)]),
  system('linkauth', ['alice', 'guestbook', 'sign', 'trade']),
  system('updateauth', ['carol', 'owner', '', keyAuthority(ROTATED_KEY)]),
  system('updateauth', ['carol', 'active', 'owner', keyAuthority(ROTATED_KEY)]),
  system('updateauth', [
    'guestbook',
    'owner',
    '',
    { threshold: 1, keys: [], accounts: [{ permission: active('alice'), weight: 1 }], waits: [] },
  ]),
  system('regproxy', ['alice', true]),
  system('voteproducer', ['alice', '', ['dave', 'eosio']]),
  system('voteproducer', ['bob', 'alice', []]),
  system('voteproducer', ['carol', '', ['eosio']]),
  proposePayment('carol', 'paid', ['carol']),
  msig('approve', ['carol', 'paid', active('carol')]),
  msig('exec', ['carol', 'paid', 'carol']),
  proposePayment('alice', 'pending', ['alice', 'bob']),
  msig('approve', ['alice', 'pending', active('alice')]),
]
