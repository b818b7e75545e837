import type { AbiDefinition } from '../antelope/abi.js'

/** An ABI from structs written as 'field:type field:type'. Each action and table has the struct of its name. */
function abi(structs: Record<string, string>, actions: string[], tables: string[] = []): AbiDefinition {
  const fieldsOf = (text: string) =>
    text
      .split(/\s+/)
      .filter(Boolean)
      .map((field) => ({ name: field.split(':')[0] as string, type: field.split(':')[1] as string }))
  const typed = (name: string) => ({ name, type: name })
  return {
    version: 'eosio::abi/1.2',
    types: [],
    structs: Object.entries(structs).map(([name, text]) => ({ name, base: '', fields: fieldsOf(text) })),
    actions: actions.map(typed),
    tables: tables.map(typed),
  }
}

/** What eosio has at genesis. Chains that are kept in a file rely on it, so it never changes. */
export const GENESIS_ABI = abi({ newaccount: 'creator:name name:name', setabi: 'account:name abi:bytes' }, [
  'newaccount',
  'setabi',
])

/** An account that is made without authorities gets the development key. */
export const SYSTEM_ABI = abi(
  {
    permission_level: 'actor:name permission:name',
    key_weight: 'key:public_key weight:uint16',
    permission_level_weight: 'permission:permission_level weight:uint16',
    wait_weight: 'wait_sec:uint32 weight:uint16',
    authority: 'threshold:uint32 keys:key_weight[] accounts:permission_level_weight[] waits:wait_weight[]',
    newaccount: 'creator:name name:name owner:authority$ active:authority$',
    setabi: 'account:name abi:bytes',
    updateauth: 'account:name permission:name parent:name auth:authority',
    linkauth: 'account:name code:name type:name requirement:name',
    unlinkauth: 'account:name code:name type:name',
    regproxy: 'proxy:name isproxy:bool',
    voteproducer: 'voter:name proxy:name producers:name[]',
    voters: 'owner:name proxy:name producers:name[] last_vote_weight:float64 is_proxy:bool',
  },
  ['newaccount', 'setabi', 'updateauth', 'linkauth', 'unlinkauth', 'regproxy', 'voteproducer'],
  ['voters'],
)

export const TOKEN_ABI = abi(
  {
    create: 'issuer:name maximum_supply:asset',
    issue: 'to:name quantity:asset memo:string',
    transfer: 'from:name to:name quantity:asset memo:string',
    accounts: 'balance:asset',
    stat: 'supply:asset max_supply:asset issuer:name',
  },
  ['create', 'issue', 'transfer'],
  ['accounts', 'stat'],
)

/** Its versions differ in the name of one field, so that the wrong one shows. */
export const guestbookAbi = (field: string): AbiDefinition =>
  abi(
    {
      sign: `id:uint64 author:name ${field}:string`,
      erase: 'id:uint64',
      entries: `id:uint64 author:name ${field}:string`,
    },
    ['sign', 'erase'],
    ['entries'],
  )

const TRANSACTION = {
  permission_level: 'actor:name permission:name',
  action: 'account:name name:name authorization:permission_level[] data:bytes',
  extension: 'type:uint16 data:bytes',
  transaction: `expiration:time_point_sec ref_block_num:uint16 ref_block_prefix:uint32 max_net_usage_words:varuint32
    max_cpu_usage_ms:uint8 delay_sec:varuint32 context_free_actions:action[] actions:action[]
    transaction_extensions:extension[]$`,
}

export const TRANSACTION_ABI = abi(TRANSACTION, [])

export const MSIG_ABI = abi(
  {
    ...TRANSACTION,
    approval: 'level:permission_level time:time_point',
    propose: 'proposer:name proposal_name:name requested:permission_level[] trx:transaction',
    approve: 'proposer:name proposal_name:name level:permission_level',
    unapprove: 'proposer:name proposal_name:name level:permission_level',
    exec: 'proposer:name proposal_name:name executer:name',
    cancel: 'proposer:name proposal_name:name canceler:name',
    proposal: 'proposal_name:name packed_transaction:bytes',
    approvals2: 'version:uint8 proposal_name:name requested_approvals:approval[] provided_approvals:approval[]',
  },
  ['propose', 'approve', 'unapprove', 'exec', 'cancel'],
  ['proposal', 'approvals2'],
)

const VARIANTS = {
  request: ['get_status_request_v0', 'get_blocks_request_v0', 'get_blocks_ack_request_v0'],
  result: ['get_status_result_v0', 'get_blocks_result_v0'],
  ...Object.fromEntries(
    ['action_receipt', 'action_trace', 'transaction_trace', 'table_delta', 'account', 'contract_row'].map((name) => [
      name,
      [`${name}_v0`],
    ]),
  ),
}

/**
 * The part of the State History protocol that the dev chain speaks, in the real layouts. What it never sends is typed
 * as bytes.
 */
export const SHIP_ABI: AbiDefinition = {
  ...abi(
    {
      block_position: 'block_num:uint32 block_id:checksum256',
      get_status_request_v0: '',
      get_blocks_request_v0: `start_block_num:uint32 end_block_num:uint32 max_messages_in_flight:uint32
        have_positions:block_position[] irreversible_only:bool fetch_block:bool fetch_traces:bool fetch_deltas:bool`,
      get_blocks_ack_request_v0: 'num_messages:uint32',
      get_status_result_v0: `head:block_position last_irreversible:block_position trace_begin_block:uint32
        trace_end_block:uint32 chain_state_begin_block:uint32 chain_state_end_block:uint32 chain_id:checksum256$`,
      get_blocks_result_v0: `head:block_position last_irreversible:block_position this_block:block_position?
        prev_block:block_position? block:bytes? traces:bytes? deltas:bytes?`,
      signed_block: `timestamp:block_timestamp_type producer:name confirmed:uint16 previous:checksum256
        transaction_mroot:checksum256 action_mroot:checksum256 schedule_version:uint32 new_producers:bytes?
        header_extensions:bytes[] producer_signature:signature transactions:bytes[] block_extensions:bytes[]`,
      permission_level: 'actor:name permission:name',
      action: 'account:name name:name authorization:permission_level[] data:bytes',
      account_auth_sequence: 'account:name sequence:uint64',
      account_delta: 'account:name delta:int64',
      action_receipt_v0: `receiver:name act_digest:checksum256 global_sequence:uint64 recv_sequence:uint64
        auth_sequence:account_auth_sequence[] code_sequence:varuint32 abi_sequence:varuint32`,
      action_trace_v0: `action_ordinal:varuint32 creator_action_ordinal:varuint32 receipt:action_receipt? receiver:name
        act:action context_free:bool elapsed:int64 console:string account_ram_deltas:account_delta[] except:string?
        error_code:uint64?`,
      transaction_trace_v0: `id:checksum256 status:uint8 cpu_usage_us:uint32 net_usage_words:varuint32 elapsed:int64
        net_usage:uint64 scheduled:bool action_traces:action_trace[] account_ram_delta:account_delta? except:string?
        error_code:uint64? failed_dtrx_trace:transaction_trace? partial:bytes?`,
      row: 'present:bool data:bytes',
      table_delta_v0: 'name:string rows:row[]',
      account_v0: 'name:name creation_date:block_timestamp_type abi:bytes',
      contract_row_v0: 'code:name scope:name table:name primary_key:uint64 payer:name value:bytes',
    },
    [],
  ),
  variants: Object.entries(VARIANTS).map(([name, types]) => ({ name, types })),
}
