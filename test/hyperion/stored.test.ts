import { expect, test } from 'vitest'
import { Stored } from '../../src/hyperion/api/stored.js'

const TOKEN = { contract: 'eosio.token', actions: ['transfer'], tables: [{ table: 'accounts', scopes: ['alice'] }] }
const WALLET = { contract: '*', actions: ['*'], accounts: ['alice'] }
const DEPOSITS = { contract: 'eosio.token', actions: [{ action: 'transfer', where: [{ to: 'bob' }] }] }
const ALL = { contract: '*', actions: ['*'], tables: ['*'] }
const BUT_SPAM = { ...ALL, exclude: [{ contract: 'spam', actions: ['*'], tables: ['*'], accounts: null }] }
const TRANSFERS = { contract: 'eosio.token', action: 'transfer' }

const storedWith = (entries, gaps = [], lastBlock = 100, status = {}) =>
  Stored.read('l1', async () => ({
    chains: [{ chainId: '00' }],
    sync_status: [{ lastBlock, floor: 1, firstBlock: 2, retainedFloor: 1, withoutActions: [], ...status }],
    blocks: [],
    whitelists: entries.map((entry) => ({
      ...{ startBlock: 0, actions: [], tables: [], accounts: null, exclude: [], isReady: true },
      ...entry,
    })),
    block_gaps: gaps.map(([first_block, last_block, contract = null, reason = 'missing']) => ({
      first_block,
      last_block,
      contract,
      reason,
    })),
  }))

function outcomeOf(require) {
  try {
    return require().length > 0 && 'served'
  } catch (error) {
    return error.code
  }
}

test.each([
  [TOKEN, {}, 'served'],
  [TOKEN, { ...TRANSFERS, whole: true }, 'served'],
  [TOKEN, { contract: 'eosio.token', action: 'issue' }, 'not-whitelisted'],
  [TOKEN, { contract: 'eosio' }, 'not-whitelisted'],
  [WALLET, { account: 'alice', whole: true }, 'served'],
  [WALLET, { account: 'bob' }, 'not-whitelisted'],
  [WALLET, { ...TRANSFERS, whole: true }, 'not-whitelisted'],
  [DEPOSITS, TRANSFERS, 'served'],
  [DEPOSITS, { account: 'bob' }, 'served'],
  [DEPOSITS, { account: 'carol' }, 'not-whitelisted'],
  [{ ...ALL, exclude: [{ ...WALLET, tables: [] }] }, { account: 'alice' }, 'not-whitelisted'],
  [{ ...ALL, exclude: [{ ...WALLET, tables: [] }] }, { account: 'bob' }, 'served'],
  [{ ...TOKEN, startBlock: 101 }, {}, 'not-ready'],
  [DEPOSITS, { ...TRANSFERS, whole: true }, 'not-whitelisted'],
  [BUT_SPAM, { contract: 'spam' }, 'not-whitelisted'],
  [BUT_SPAM, { ...TRANSFERS, whole: true }, 'served'],
])('with the entry %j, the actions %j are %s', async (entry, wanted, outcome) => {
  const stored = await storedWith([entry])
  expect(outcomeOf(() => stored.requireActions(wanted))).toBe(outcome)
})

test.each([
  [TOKEN, { table: 'accounts', scope: 'alice' }, 'served'],
  [TOKEN, { table: 'accounts', scope: 'bob' }, 'not-whitelisted'],
  [TOKEN, { contract: 'eosio.token', table: 'accounts', whole: true }, 'not-whitelisted'],
  [WALLET, {}, 'not-whitelisted'],
  [ALL, { table: 'accounts', whole: true }, 'served'],
  [BUT_SPAM, { contract: 'spam', table: 'accounts' }, 'not-whitelisted'],
  [{ ...ALL, isReady: false }, { table: 'accounts' }, 'not-ready'],
])('with the entry %j, the rows %j are %s', async (entry, wanted, outcome) => {
  const stored = await storedWith([entry])
  expect(outcomeOf(() => stored.requireState(wanted))).toBe(outcome)
})

test('a gap holds up only what depends on its blocks and its contract', async () => {
  const stored = await storedWith([TOKEN, { ...ALL, contract: 'game' }], [[10, 20, 'game']])
  expect(outcomeOf(() => stored.requireActions(TRANSFERS))).toBe('served')
  expect(outcomeOf(() => stored.requireActions({ blocks: { first: 21, last: 100 } }))).toBe('served')
  expect(() => stored.requireActions({})).toThrow("entry for 'game' is not ready: it lacks the blocks 10 to 20")
  expect(outcomeOf(() => stored.requireDeltas({ contract: 'game' }))).toBe('not-ready')
})

test('an entry that has all of some actions serves them while a wider one is filled', async () => {
  const stored = await storedWith([ALL, TOKEN], [[1, 90, '*']])
  expect(outcomeOf(() => stored.requireActions(TRANSFERS))).toBe('served')
  expect(outcomeOf(() => stored.requireActions({ contract: 'eosio.token' }))).toBe('not-ready')
  const late = await storedWith([ALL, { ...TOKEN, startBlock: 50 }], [[1, 90, '*']])
  expect(outcomeOf(() => late.requireActions(TRANSFERS))).toBe('not-ready')
})

test.each([
  ['before its own entry', [], {}, [1, 19], "block 20, where this server's history begins: its whitelist entry"],
  ['in pruned blocks', [], { firstBlock: 51, retainedFloor: 51 }, [1, 50], 'older blocks are pruned'],
  ['under a backfill', [[30, 59]], { firstBlock: 60, floor: 30 }, [1, 29], 'before block 30'],
  ['in skipped blocks', [[30, 59, null, 'skipped']], {}, [40, 59], 'the blocks 40 to 59 were skipped'],
  ['in the first block of a restored node', [], { withoutActions: [40] }, [40, 40], 'without its actions'],
])('a search %s is refused, and one that reaches a stored block is not', async (_, gaps, status, blocks, words) => {
  const stored = await storedWith(
    [
      { ...TOKEN, startBlock: 20 },
      { ...ALL, contract: 'game' },
    ],
    gaps,
    100,
    status,
  )
  const [first, last] = blocks
  const entries = stored.entries.slice(0, 1)
  expect(() => stored.requireSomeOf({ first, last }, entries, 'actions')).toThrow(words)
  expect(() => stored.requireSomeOf({ first, last: last + 1 }, entries, 'actions')).not.toThrow()
})

test('history with a block that lacks its actions is not whole', async () => {
  const [whole, restored] = [await storedWith([ALL]), await storedWith([ALL], [], 100, { withoutActions: [40] })]
  expect([whole, restored].map((stored) => stored.reachesGenesis(stored.entries))).toEqual([true, false])
})

test('a gap that no endpoint can fill says so', async () => {
  const stored = await storedWith([ALL], [[10, 20, null, 'unavailable']])
  expect(() => stored.requireActions({})).toThrow('no SHiP endpoint holds block 10')
})

test('a refusal names the entry to add, and an empty database is not ready', async () => {
  const stored = await storedWith([TOKEN])
  expect(() => stored.requireActions({ contract: 'eosio', action: 'newaccount' })).toThrow(
    "{chain: l1, contract: 'eosio', actions: ['newaccount']}",
  )
  await expect(storedWith([ALL], [], null)).rejects.toThrow('no block of l1 is stored yet')
})
