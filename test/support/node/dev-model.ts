import { expect } from 'vitest'
import { DevChain } from '../../../src/devchain/dev-chain.js'
import { named } from '../../../src/devchain/ledger.js'
import { inWholeBlocks } from '../postgres/shards.js'

export const DEV_CONTRACTS = ['eosio.token', 'guestbook']

// Most looks find the database unsettled, and then read none of its rows.
const STATUS = `SELECT last_block_id AS tip, floor, floor_block AS start,
  (SELECT coalesce(upper(snapshots), 0) FROM internal.progress) AS after_snapshots,
  (SELECT snapshots - snapshots_with_actions <> '{}' FROM internal.progress) AS lacks_actions,
  (SELECT json_agg(contract) FROM whitelists) AS contracts,
  to_json(ARRAY(SELECT json_build_object('id', concat_ws(' ', contract, "table", scope, row_key), 'block', block_num, 'data', data, 'raw', raw IS NOT NULL)
    FROM table_rows)) AS rows
  FROM sync_status, greatest(floor_block, retained_floor) floor
  WHERE NOT EXISTS (SELECT FROM block_gaps) AND (SELECT bool_and(history_ready) FROM whitelists)`
const BLOCKS = 'SELECT block_id FROM blocks WHERE block_num BETWEEN $1 AND $2 ORDER BY block_num'
const ACTIONS = `SELECT global_sequence || ' ' || transaction_id AS id, block_num AS block, data, raw IS NOT NULL AS raw
  FROM actions WHERE block_num BETWEEN $1 AND $2`

const readSnapshot = (database) =>
  inWholeBlocks(database, async (query, lastBlock) => {
    const [status] = await query({ name: 'status', text: STATUS })
    if (!status) return undefined
    const bounds = [status.floor, await lastBlock()]
    const blocks = (await query(BLOCKS, bounds)).map(({ block_id }) => block_id)
    return { ...status, blocks, actions: await query(ACTIONS, bounds) }
  })

/** A dev chain, and a plain fold of what it did to hold a database to. */
export class ModelledChain extends DevChain {
  /** Every block by its id, dropped ones too. */
  made = new Map([1, 2].map((num) => [this.block(num).id, this.block(num)]))

  constructor(options) {
    super(options)
    this.on('block', (block) => this.made.set(block.id, block))
  }

  /** Makes blocks without a fork. */
  extend(count) {
    for (let made = 0; made < count; made++) this.fork(0)
    return this
  }

  /**
   * Takes one snapshot of the database. If that says it is complete, it must be the state after its tip, whose id is
   * returned. With `readInOrder`, pruning is no excuse for not knowing a row's block or an ABI.
   */
  async check(database, { readInOrder = true } = {}) {
    const snapshot = await readSnapshot(database)
    const holdsWholeState = snapshot?.after_snapshots > snapshot?.floor
    if (!snapshot || (holdsWholeState && snapshot.lacks_actions)) return undefined
    const { blocks, actions, rows } = this.#modelAt(snapshot)
    // Until a node's whole state is replaced, the rows are right but for the blocks of those that it gave.
    const seenFrom = Math.max(readInOrder ? snapshot.start : snapshot.floor, snapshot.after_snapshots)
    expect(snapshot.blocks).toEqual(blocks)
    expectSame(snapshot.actions, actions, seenFrom)
    expectSame(snapshot.rows, rows, seenFrom)
    return holdsWholeState ? undefined : snapshot.tip
  }

  #modelAt({ tip, contracts, floor }) {
    const branch = []
    for (let block = this.made.get(tip); block; block = this.made.get(block.previous)) branch.unshift(block)
    const [rows, actions, abiBlocks] = [new Map(), new Map(), new Map()]
    for (const { num: block, deltas, transactions } of branch) {
      for (const { id, traces } of transactions) {
        for (const { contract, receiver, sequence, abi, action, values } of traces) {
          if (action === 'setabi') abiBlocks.set(values[0], block)
          if (block < floor || contract !== receiver || !contracts.includes(contract)) continue
          actions.set(`${sequence} ${id}`, {
            block,
            data: named(abi, action, values),
            abiBlock: abiBlocks.get(contract),
          })
        }
      }
      for (const { row, present, abi } of deltas.filter(({ row }) => contracts.includes(row.contract))) {
        const id = `${row.contract} ${row.table} ${row.scope} ${row.key}`
        if (present)
          rows.set(id, { block, data: named(abi, row.table, row.values), abiBlock: abiBlocks.get(row.contract) })
        else rows.delete(id)
      }
    }
    return { blocks: branch.filter(({ num }) => num >= floor).map(({ id }) => id), actions, rows }
  }
}

/**
 * RPC tells neither the block nor the ABI of a row from before `seenFrom`. Later data under an ABI from before
 * may be read with another, if it keeps its bytes. The guestbook's ABIs differ in the digit after `message`.
 */
function expectSame(stored, model, seenFrom) {
  const spell = (id, { block, data }, isLoaded, isAssumed) => {
    const fields = Object.entries(data).map(([key, value]) => [
      isLoaded || isAssumed ? key.replace(/\d$/, '') : key,
      value,
    ])
    return `${id} in ${isLoaded ? 'any block' : block}: ${fields.sort().join(' ')}`
  }
  const keptRaw = new Set(stored.filter(({ raw }) => raw).map(({ id }) => id))
  const lines = (entries) =>
    entries
      .map(([id, item]) => {
        const truth = model.get(id)
        return spell(id, item, truth?.block < seenFrom, truth?.abiBlock < seenFrom && keptRaw.has(id))
      })
      .sort()
  expect(lines(stored.map((item) => [item.id, item]))).toEqual(lines([...model]))
}
