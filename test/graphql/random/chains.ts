// The chains that random requests read: how each is stored, and the rows that the recordings expect of it.
import { expect } from 'vitest'
import { buildDeclaredIndexes } from '../../../src/janitor/partitions/index-builder.js'
import { syncTypedIndexes } from '../../../src/janitor/state/typed-indexes.js'
import { applyProject, nodeEnv, scratchFolder } from '../../support/cli.js'
import { indexing, inProcess } from '../../support/in-process.js'
import { expectedRows, recordingInfo, testReplay } from '../../support/node/recordings.js'

/** Some of its partitions hold no action, and one holds most. */
export const TOUR = { chain: 'l1', recording: 'tour', partitionSize: 10, ranges: [[1, 115]], isMapped: true }

/** The same blocks, sequences and times again, cut elsewhere. The parents of some of its transfers are not stored. */
export const TWIN = { chain: 'twin', recording: 'tour', partitionSize: 21, ranges: [[1, 115]], without: 'mining.game' }

/** Hot accounts, windows too full for one round of a walk, and a gap. The recording has no expected deltas. */
export const BUSY = {
  chain: 'busy',
  recording: 'busy',
  partitionSize: 8,
  ranges: [
    [1, 14],
    [33, 46],
  ],
  tables: [],
}

const MAPPINGS = [
  {
    contract: 'eosio.token',
    tables: [
      { table: 'accounts', table_key: 'balance', computed_key_type: 'asset_symbol', indexes: ['balance.amount'] },
    ],
    actions: [{ action: 'transfer', indexes: ['quantity.amount', 'quantity.text'] }],
  },
  { contract: 'mining.game', actions: [{ action: 'mine', indexes: ['miner', 'reward.amount'] }] },
]

const contractsOf = ({ recording, without }) => recordingInfo(recording).contracts.filter((name) => name !== without)

function filesOf(chains) {
  const whitelist = chains.flatMap(({ chain, tables = ['*'], ...rest }) =>
    contractsOf(rest).map((contract) => ({ chain, contract, actions: ['*'], tables })),
  )
  const mappings = chains
    .filter(({ isMapped }) => isMapped)
    .flatMap(({ chain }) =>
      MAPPINGS.map((mapping) => [`mappings/${chain}-${mapping.contract}.yml`, JSON.stringify({ chain, ...mapping })]),
    )
  return { 'mappings/app.yml': JSON.stringify({ app_name: 'test', whitelist }), ...Object.fromEntries(mappings) }
}

export const settingsOf = (url, { chain, partitionSize }, node) => ({
  PG_DATABASE_URL: url,
  CHAIN_NAME: chain,
  PARTITION_SIZE: String(partitionSize),
  ...nodeEnv(node),
})

async function buildIndexes(chain, signal) {
  await syncTypedIndexes(chain, new Set(), signal)
  expect(await buildDeclaredIndexes(chain, signal)).toBe(true)
}

/** Stores the chains, and returns the node of each, which stands at its last stored block. */
export async function storeChains({ url, database }, chains, cleanUp) {
  await applyProject(database, scratchFolder(filesOf(chains), cleanUp))
  const nodes = []
  for (const spec of chains) {
    const node = await testReplay(spec.recording, { at: spec.ranges.at(-1)[1] }, cleanUp)
    for (const [first, to] of spec.ranges) {
      const env = { ...settingsOf(url, spec, node), INDEX_FROM_BLOCK: String(first) }
      expect(await inProcess(env, indexing({ to })).result).toBe('complete')
    }
    if (spec.isMapped) await inProcess(settingsOf(url, spec, node), buildIndexes).result
    nodes.push(node)
  }
  return nodes
}

const keyOf = ({ chain, contract, table, scope, row_key }) => [chain, contract, table, scope, row_key].join()

function groupBy(rows, groupOf) {
  const groups = new Map()
  for (const row of rows) groups.get(groupOf(row))?.push(row) ?? groups.set(groupOf(row), [row])
  return groups
}

/** The rows of one chain, linked as GraphQL links them. `irreversible` is the node's last final block. */
function rowsOf(spec, irreversible) {
  const { chain, recording, ranges, isMapped, tables } = spec
  const contracts = contractsOf(spec)
  const stored = (relation) =>
    expectedRows(recording, relation)
      .filter(({ block_num }) => ranges.some(([first, last]) => block_num >= first && block_num <= last))
      .filter(({ contract }) => !contract || contracts.includes(contract))
      .map((row) => ({ ...row, chain }))

  const blocks = stored('blocks').map((row) => ({ ...row, irreversible: row.block_num <= irreversible }))
  const blockOf = new Map(blocks.map((block) => [block.block_num, block]))
  const actions = stored('actions')
  const bySequence = new Map(actions.map((action) => [action.global_sequence, action]))
  const byParent = groupBy(actions, ({ parent }) => parent)
  const transactions = [...groupBy(actions, ({ transaction_id }) => transaction_id)].map(
    ([transaction_id, actions]) => {
      const [{ block_num }] = actions
      return { chain, transaction_id, block_num, block: blockOf.get(block_num), actions }
    },
  )
  for (const transaction of transactions) {
    for (const action of transaction.actions) {
      const { block } = transaction
      const family = {
        parent_action: bySequence.get(action.parent),
        children: byParent.get(action.global_sequence) ?? [],
      }
      Object.assign(action, { transaction, block, timestamp: block.timestamp, receiver: action.contract, ...family })
    }
  }
  // A delete carries the row as it last was, which the recordings leave out.
  const versions = new Map()
  const table_deltas = (tables ? [] : stored('table_deltas')).map((delta) => {
    const row = { ...versions.get(keyOf(delta)), ...delta, block: blockOf.get(delta.block_num) }
    row.primary_key = isMapped && row.table === 'accounts' ? row.data.balance.split(' ')[1] : row.row_key
    versions.set(keyOf(row), row)
    return row
  })
  return { blocks, actions, transactions, table_deltas }
}

/** Each row's newest delta up to the block, unless that deleted it. */
export function stateAt(deltas, block = Number.POSITIVE_INFINITY) {
  const newest = new Map(deltas.filter(({ block_num }) => block_num <= block).map((row) => [keyOf(row), row]))
  return [...newest.values()].filter(({ present }) => present)
}

/** The rows of each relation, in all of the chains. */
export function expectedOf(chains, nodes) {
  const each = chains.map((spec, index) => rowsOf(spec, nodes[index].lib))
  const all = Object.fromEntries(Object.keys(each[0]).map((name) => [name, each.flatMap((rows) => rows[name])]))
  return { ...all, table_rows: stateAt(all.table_deltas) }
}
