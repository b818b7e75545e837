import { deltaBytes } from '../../../src/devchain/wire.js'

/** All accounts and rows of a ModelledChain after a block, as a node begins its state log with them. */
function wholeStateAfter(chain, id) {
  const branch = []
  for (let block = chain.made.get(id); block; block = chain.made.get(block.previous)) branch.unshift(block)
  const [accounts, rows] = [new Map([['eosio.null', null]]), new Map()]
  for (const block of branch) {
    for (const [name, abi] of block.accounts) accounts.set(name, abi)
    for (const delta of block.deltas) {
      const { contract, table, scope, key } = delta.row
      rows.set(`${contract} ${table} ${scope} ${key}`, delta)
    }
  }
  const deltas = [...rows.values()].filter(({ present }) => present)
  return deltaBytes({ accounts: [...accounts], deltas, timeMs: 0 }).toString('hex')
}

/**
 * For `flawedShip`: a node that has its whole state in `block`. Its state log begins there, unless it is `joined`
 * to an older one. If it is `restored`, it has nothing else of that block, and nothing older.
 */
export const wholeStateIn = (chain, block, { joined = false, restored = false } = {}) => ({
  status(status) {
    if (joined) return
    status.chain_state_begin_block = block
    if (restored) status.trace_begin_block = block + 1
  },
  block(result, num) {
    if (num === block && result.deltas) result.deltas = wholeStateAfter(chain, result.this_block.block_id.toLowerCase())
    if (num < block && !joined) result.deltas = null
    if (num <= block && restored) Object.assign(result, { block: null, traces: null, prev_block: null })
  },
})
