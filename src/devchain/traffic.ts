import type { DevAction } from './actions.js'

/** A number from 0 up to 1. */
export type Random = () => number

const PEOPLE = ['alice', 'bob', 'carol', 'dave', 'erin']
const WORDS = ['hello', 'lunch', 'rent', 'thanks', 'for the coffee', 'see you soon']
const GUESTBOOK_ENTRIES = 12

/** The same seed gives the same numbers. This is the Mulberry32 generator. */
export function seeded(seed: number): Random {
  let state = seed
  return () => {
    state = (state + 0x6d2b79f5) | 0
    const mixed = Math.imul(state ^ (state >>> 15), 1 | state)
    const more = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed
    return ((more ^ (more >>> 14)) >>> 0) / 2 ** 32
  }
}

export const newAccount = (name: string): DevAction => ({
  contract: 'eosio',
  action: 'newaccount',
  actor: 'eosio',
  values: ['eosio', name],
})
export const setAbi = (account: string, version = ''): DevAction => ({
  contract: 'eosio',
  action: 'setabi',
  actor: account,
  values: [account, version],
})
export const token = (action: string, actor: string, ...values: string[]): DevAction => ({
  contract: 'eosio.token',
  action,
  actor,
  values,
})

export const FIRST_ACTIONS: DevAction[] = [
  ...['eosio.token', 'guestbook', ...PEOPLE].map(newAccount),
  setAbi('eosio.token'),
  setAbi('guestbook', 'message'),
  token('create', 'eosio.token', 'eosio', '1000000000.0000 EOS'),
  ...['guestbook', ...PEOPLE].map((account) => token('issue', 'eosio', account, '100000.0000 EOS', '')),
]

const randomQuantity = (random: Random): string => `${(0.01 + random() * 25).toFixed(4)} EOS`

export const randomDeposit = (random: Random): DevAction =>
  token('transfer', 'alice', 'alice', 'bob', randomQuantity(random), 'deposit')

/** Mostly a transfer. It may be one that fails, and is then left out of the block. */
export function randomAction(random: Random): DevAction {
  const pick = (from: string[]): string => from[Math.floor(random() * from.length)] as string
  const [actor, kind, id] = [pick(PEOPLE), random(), String(Math.floor(random() * GUESTBOOK_ENTRIES))]
  if (kind < 0.2) return { contract: 'guestbook', action: 'sign', actor, values: [id, actor, pick(WORDS)] }
  if (kind < 0.3) return { contract: 'guestbook', action: 'erase', actor, values: [id] }
  return token(
    'transfer',
    actor,
    actor,
    pick(PEOPLE.filter((name) => name !== actor)),
    randomQuantity(random),
    pick(WORDS),
  )
}
