import { type ColumnType, TYPES } from './column-types.js'
import type { Column, Model, Relation, Relationship } from './model.js'

const { text, prose, label, id, integer, sequence, key, boolean, json, time, uuid, bytes, names } = TYPES

/** A name that ends in ? may be null. */
function columns(all: Record<string, [ColumnType, string]>): Column[] {
  return Object.entries(all).map(([written, [type, description]]) => {
    const name = written.replace('?', '')
    return { kind: 'column', name, description, type, nullable: name !== written, sql: (row) => `${row}."${name}"` }
  })
}

function link(
  name: string,
  cardinality: Relationship['cardinality'],
  target: string,
  on: string[],
  description: string,
): Relationship {
  return {
    name,
    description,
    target,
    cardinality,
    on: on.map((pair) => [pair.split('=')[0] as string, pair.split('=').at(-1) as string]),
  }
}

const chain: [ColumnType, string] = [text, 'The name of the chain.']
const contract: [ColumnType, string] = [text, 'The account of the contract.']
const payload = columns({
  data: [json, 'The decoded data, or {} if it cannot be decoded.'],
  'raw?': [bytes, 'The bytes in hex, wherever the data does not tell them.'],
  'decode_error?': [prose, 'Why the data cannot be decoded.'],
})
const row = [
  ...columns({
    chain,
    contract,
    table: [text, 'The name of the table.'],
    scope: [text, 'The scope, formatted as a name.'],
    row_key: [key, "The chain's own key, a uint64 in decimal. It compares as a number."],
    primary_key: [label, 'The label that a mapping gives the row; else row_key.'],
    'payer?': [text, 'Who pays for its RAM.'],
    block_num: [
      integer,
      'The block of this version. For a row read over RPC, a block at which it stood or was yet to change.',
    ],
  }),
  ...payload,
]
/** It fails if the row's block is stored without receipts. */
const omittedReceipt = (row: string): string => `internal.omitted_receipt(${row}.chain, ${row}.block_num)`
const receipt: Column = {
  kind: 'column',
  name: 'receipt',
  description: "Its own receipt, under the protocol's field names. To read one that is omitted is an error.",
  type: json,
  nullable: true,
  isOmissible: true,
  sql: (row) => `coalesce(${row}.receipt, ${omittedReceipt(row)})`,
}
const notifications: Column = {
  ...receipt,
  name: 'notifications',
  description: 'For each of notified: receiver, action_ordinal and recv_sequence. Null if version 0.1.0 stored it.',
  sql: (row) => `coalesce(
    CASE WHEN ${row}.notified <> '{}' AND ${row}.receipt IS NULL THEN ${omittedReceipt(row)} END,
    ${row}.notifications)`,
}
const block = link('block', 'maybe', 'blocks', ['chain', 'block_num'], 'Its block.')

const RELATIONS: Omit<Relation, 'table'>[] = [
  {
    name: 'actions',
    description: 'An executed action. A notification is no row: see notified.',
    key: ['chain', 'global_sequence'],
    order: ['global_sequence', 'chain'],
    members: [
      ...columns({
        chain,
        global_sequence: [
          sequence,
          "Its place in the chain's order of execution, in decimal. It compares as a number.",
        ],
        block_num: [integer, 'Its block.'],
        timestamp: [time, 'The time of its block.'],
        transaction_id: [id, 'Its transaction.'],
        action_ordinal: [integer, "Its place in its transaction's order of creation."],
        parent: [sequence, 'The global_sequence of the action that caused it, or 0.'],
        contract,
        action: [text, 'The name of the action.'],
        'receiver?': [text, 'The account that ran it.'],
        authorization: [json, 'The actors and permissions that authorised it.'],
        notified: [names, 'The accounts that were notified of it, in order.'],
        'return_value?': [json, 'What it returned: decoded, or else in hex.'],
      }),
      receipt,
      ...columns({
        'account_ram_deltas?': [json, 'The RAM that it took or freed.'],
        'account_disk_deltas?': [json, 'The disk that it took or freed, on EOSIO 2.1.'],
        'context_free?': [boolean, 'Whether it is a context-free action.'],
        'console?': [prose, 'What it printed.'],
        'creator_action_ordinal?': [
          integer,
          'The action_ordinal of the action or notification that created it, or 0. Null if version 0.1.0 stored it.',
        ],
      }),
      notifications,
      ...payload,
    ],
    relationships: [
      link('transaction', 'maybe', 'transactions', ['chain', 'block_num', 'transaction_id'], 'Its transaction.'),
      block,
      link(
        'parent_action',
        'maybe',
        'actions',
        ['chain', 'block_num', 'parent=global_sequence'],
        'The action that caused it, if that is stored.',
      ),
      link(
        'children',
        'many',
        'actions',
        ['chain', 'block_num', 'transaction_id', 'global_sequence=parent'],
        'The stored actions that it caused.',
      ),
    ],
  },
  {
    name: 'blocks',
    description: 'A block. Every block is stored, so that gaps show.',
    key: ['block_num', 'chain'],
    order: ['block_num', 'chain'],
    members: columns({
      chain,
      block_num: [integer, 'Its number.'],
      'block_id?': [id, 'Its id.'],
      'previous?': [id, 'The id of the block under it.'],
      timestamp: [time, 'When it was produced.'],
      producer: [text, 'Who produced it.'],
      irreversible: [boolean, 'Whether it is known to be final.'],
    }),
    relationships: [link('chian', 'one', 'chains', ['chain=chain_name'], "Its chain, under ChainGraph's spelling.")],
  },
  {
    name: 'transactions',
    description: 'An executed transaction that has a stored action.',
    key: ['chain', 'transaction_id'],
    order: ['block_num', 'transaction_id', 'chain'],
    members: columns({
      chain,
      transaction_id: [id, 'Its id.'],
      block_num: [integer, 'Its block.'],
      'cpu_usage_us?': [integer, 'The CPU that it was billed, in microseconds.'],
      'net_usage_words?': [integer, 'The NET that it was billed, in words of 8 bytes.'],
      'net_usage?': [integer, 'The NET that it used, in bytes.'],
    }),
    relationships: [
      link('actions', 'many', 'actions', ['chain', 'block_num', 'transaction_id'], 'Its stored actions.'),
      block,
    ],
  },
  {
    name: 'table_rows',
    description: "A row of a contract's table, as it is now.",
    key: ['chain', 'contract', 'primary_key', 'scope', 'table'],
    order: ['contract', 'table', 'scope', 'row_key', 'chain'],
    members: row,
    relationships: [],
  },
  {
    name: 'table_deltas',
    description: "A row's last change in a block.",
    key: ['block_num', 'chain', 'contract', 'row_key', 'scope', 'table'],
    order: ['block_num', 'contract', 'table', 'scope', 'row_key', 'chain'],
    members: [...row, ...columns({ present: [boolean, 'False for a delete, which carries the row as it last was.'] })],
    relationships: [block],
  },
  {
    name: 'chains',
    description: 'A chain in this database.',
    key: ['chain_name'],
    order: ['chain_name'],
    members: columns({
      chain_name: [prose, chain[1]],
      chain_id: [id, 'Its id.'],
      rpc_endpoint: [prose, 'The origin of its RPC node.'],
    }),
    relationships: [
      link('blocks', 'many', 'blocks', ['chain_name=chain'], 'Its blocks.'),
      link('table_rows', 'many', 'table_rows', ['chain_name=chain'], 'Its table rows.'),
    ],
  },
  {
    name: 'manifests',
    description: 'An app whose whitelist is in force.',
    key: ['app_id'],
    order: ['app_id'],
    members: columns({
      app_id: [uuid, 'Its id.'],
      app_name: [text, 'Its name.'],
      description: [text, 'What it is.'],
      url: [text, 'Where it is.'],
    }),
    relationships: [],
  },
  {
    name: 'whitelists',
    description: 'What an app wants of a contract.',
    key: ['app_id', 'chain', 'contract'],
    order: ['chain', 'contract', 'app_id'],
    members: columns({
      app_id: [uuid, 'The app.'],
      chain,
      contract,
      start_block: [integer, 'The first block that it wants, or 0 for the floor.'],
      actions: [json, 'Its rules for actions.'],
      tables: [json, 'Its rules for tables.'],
      'accounts?': [json, 'The accounts to whose actions it is limited.'],
      exclude: [json, 'The rules that overrule these.'],
      history_ready: [boolean, 'Whether all its history and state are stored.'],
    }),
    relationships: [link('manifest', 'one', 'manifests', ['app_id'], 'Its app.')],
  },
  {
    name: 'mappings',
    description: "How a contract's primary keys are formatted.",
    key: ['chain', 'contract'],
    order: ['chain', 'contract'],
    members: columns({
      chain,
      contract,
      'contract_type?': [text, 'The type that its file gives.'],
      'tables?': [json, 'The mapping of each table.'],
      actions: [json, 'The indexes of each action.'],
      'abi?': [json, 'The ABI that its file gives. Those in force are in abis.'],
      abi_overrides: [json, 'The ABIs that take the place of those, each from first_block to last_block.'],
    }),
    relationships: [],
  },
  {
    name: 'abis',
    description: "A version of a contract's ABI.",
    order: ['chain', 'contract', 'block_num', 'global_sequence', 'assumed'],
    members: columns({
      chain,
      contract,
      block_num: [integer, 'The block from which it holds.'],
      global_sequence: [sequence, 'That of the setabi action, or 0.'],
      'abi?': [json, 'The ABI, if its bytes are one.'],
      raw: [bytes, 'Its bytes, in hex.'],
      abi_hash: [id, 'The SHA-256 of its bytes.'],
      'decode_error?': [text, 'Why its bytes are no ABI.'],
      assumed: [boolean, 'Whether it was read from the node later, and not seen being set.'],
      disproved: [boolean, 'Whether it is assumed, and the ABI changed before it was read.'],
    }),
    relationships: [],
  },
  {
    name: 'block_gaps',
    description: 'A range of blocks that is not stored.',
    order: ['chain', 'first_block', 'contract'],
    members: columns({
      chain,
      first_block: [integer, 'Its first block.'],
      last_block: [integer, 'Its last block.'],
      reason: [text, 'missing (being filled), unavailable (no endpoint holds it) or skipped.'],
      'contract?': [text, 'Set if only one whitelist entry lacks the range.'],
    }),
    relationships: [],
  },
  {
    name: 'omissions',
    description: 'A range of blocks that is stored without some part, because of OMIT.',
    order: ['chain', 'part', 'first_block'],
    members: columns({
      chain,
      part: [text, 'receipts or old-deltas.'],
      first_block: [integer, 'Its first block.'],
      last_block: [integer, 'Its last block.'],
    }),
    relationships: [],
  },
  {
    name: 'sync_status',
    description: 'How far a chain is indexed.',
    key: ['chain'],
    order: ['chain'],
    members: columns({
      chain,
      head_block: [integer, "The node's head."],
      irreversible_block: [integer, 'The highest stored block that is known to be final.'],
      'first_block?': [integer, 'The lowest stored block.'],
      'last_block?': [integer, 'The highest stored block.'],
      'last_block_id?': [id, 'Its id.'],
      lag_blocks: [integer, 'How far that is under the head.'],
      'floor_block?': [integer, 'The block from which the chain is wanted.'],
      retained_floor: [integer, 'All under this block is pruned.'],
      lower_bound: [integer, 'All up to this block is known to be complete.'],
      'updated_at?': [time, 'When the last block was stored.'],
      'upgrade_block?': [integer, 'The last block that version 0.1.0 stored, if it stored any.'],
      blocks_without_actions: [
        json,
        'The stored blocks that lack their actions, as the first of a restored node does.',
      ],
    }),
    relationships: [],
  },
]

export const BASE_MODEL: Model = new Map(
  RELATIONS.map((relation) => [relation.name, { ...relation, table: relation.name }]),
)

/** Filters and sorts see the same empty text as results, so they cannot be used to spell the address out. */
export function withoutAddresses(model: Model): Model {
  const chains = model.get('chains') as Relation
  const members = chains.members.map((member) =>
    member.name === 'rpc_endpoint' ? { ...member, sql: (row: string) => `left(${member.sql(row)}, 0)` } : member,
  )
  return new Map(model).set('chains', { ...chains, members })
}
