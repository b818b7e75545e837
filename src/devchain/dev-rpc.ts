import { createHash } from 'node:crypto'
import { inflateSync } from 'node:zlib'
import type { AbiDefinition } from '../antelope/abi.js'
import { ContractAbi, decodeToValue } from '../antelope/contract-abi.js'
import { isName, nameToBigInt } from '../antelope/name.js'
import { symbolKey } from '../antelope/symbol.js'
import { messageOf } from '../runtime/errors.js'
import { TOKEN_ABI, TRANSACTION_ABI } from './abis.js'
import { describeAccount, findAuthorized } from './account-queries.js'
import { type PackedAction, unpackAction } from './actions.js'
import { DEV_CHAIN_ID, type DevChain } from './dev-chain.js'
import { type DevRow, named } from './ledger.js'
import { abiBytes, HEADER, isoTime, NO_SIGNATURE, USAGE, valueBytes } from './wire.js'

type Body = Record<string, string | number | boolean | undefined>

interface Packed {
  expiration: string
  actions: PackedAction[]
}

/** An error with a node's name for it. */
const refusal = (name: string, message: string, status = 500): Error =>
  Object.assign(new Error(message), { name, status })

/** As a node reads a scope or a bound: as a number, a name or a symbol code. */
function keyOf(value: Body[string], otherwise: bigint): bigint {
  const text = String(value ?? '')
  return text === ''
    ? otherwise
    : /^\d+$/.test(text)
      ? BigInt(text)
      : isName(text)
        ? nameToBigInt(text)
        : symbolKey(text)
}

function abiOf({ ledger }: DevChain, account: Body[string]): AbiDefinition | null {
  const abi = ledger.state.accounts.get(String(account))
  if (abi === undefined) throw refusal('account_query_exception', `unknown key: ${account}`, 400)
  return abi
}

function rowsOf(
  { ledger }: DevChain,
  { code, table }: Body,
  keyFor: (row: DevRow) => bigint,
  { lower_bound, upper_bound }: Body,
): DevRow[] {
  const [low, high] = [keyOf(lower_bound, 0n), keyOf(upper_bound, 2n ** 64n)]
  const rows = [...ledger.state.rows.values()].filter(
    (row): row is DevRow => row?.contract === code && (!table || row?.table === table),
  )
  return rows.filter((row) => keyFor(row) >= low && keyFor(row) <= high).sort((a, b) => Number(keyFor(a) - keyFor(b)))
}

function getBlock(chain: DevChain, { block_num, block_num_or_id = block_num }: Body): object {
  const asked = String(block_num_or_id)
  const block = chain.block(asked.length === 64 ? Number.parseInt(asked.slice(0, 8), 16) : Number(asked))
  if (!block || (asked.length === 64 && block.id !== asked))
    throw refusal('unknown_block_exception', `Could not find block: ${asked}`, 400)
  const { id, num, previous, timeMs, transactions } = block
  return {
    id,
    block_num: num,
    previous,
    timestamp: isoTime(timeMs),
    ...HEADER,
    producer_signature: decodeToValue(ContractAbi.fromDefinition(TRANSACTION_ABI).type('signature'), NO_SIGNATURE),
    ref_block_num: num & 0xffff,
    ref_block_prefix: Buffer.from(id, 'hex').readUInt32LE(8),
    transactions: transactions.map(({ id }) => ({ status: 'executed', ...USAGE, trx: { id } })),
  }
}

function push(chain: DevChain, { packed_trx, compression }: Body): object {
  const packed = Buffer.from(String(packed_trx), 'hex')
  const bytes = compression === 1 || compression === true || compression === 'zlib' ? inflateSync(packed) : packed
  const id = createHash('sha256').update(bytes).digest('hex')
  const transaction = decodeToValue(ContractAbi.fromDefinition(TRANSACTION_ABI).type('transaction'), bytes) as
    | Packed
    | undefined
  if (!transaction) throw refusal('packed_transaction_type_exception', 'Invalid packed transaction')
  if (Date.parse(`${transaction.expiration}Z`) < chain.head.timeMs)
    throw refusal('expired_tx_exception', 'Expired Transaction')
  if (chain.knows(id)) throw refusal('tx_duplicate', `duplicate transaction ${id}`, 409)
  const actions = transaction.actions.map((packed) => {
    const action = unpackAction(packed, abiOf(chain, packed.account))
    if (!action)
      throw refusal('action_validate_exception', `the dev chain cannot run this ${packed.account}::${packed.name}`)
    return action
  })
  chain.push({ id, actions })
  return {
    transaction_id: id,
    processed: { id, block_num: chain.head.num + 1, receipt: { status: 'executed' }, action_traces: [] },
  }
}

const METHODS: Record<string, (chain: DevChain, body: Body) => unknown> = {
  get_info: (chain) => ({
    server_version: '00000000',
    server_version_string: 'shipgraph-dev',
    chain_id: DEV_CHAIN_ID,
    head_block_num: chain.head.num,
    head_block_id: chain.head.id,
    head_block_time: isoTime(chain.head.timeMs),
    head_block_producer: 'eosio',
    last_irreversible_block_num: chain.irreversible,
    last_irreversible_block_id: chain.block(chain.irreversible)?.id,
    ...Object.fromEntries(
      ['virtual_block_cpu', 'virtual_block_net', 'block_cpu', 'block_net'].map((name) => [`${name}_limit`, 1_000_000]),
    ),
  }),
  get_block: getBlock,
  get_block_info: getBlock,
  get_account(chain, { account_name }) {
    const account = describeAccount(chain, String(account_name))
    if (!account) throw refusal('account_query_exception', `unknown key: ${account_name}`, 400)
    return account
  },
  get_accounts_by_authorizers: (chain, body) => ({ accounts: findAuthorized(chain.ledger.state, body) }),
  get_abi: (chain, { account_name }) => ({ account_name, abi: abiOf(chain, account_name) ?? undefined }),
  get_raw_abi(chain, { account_name }) {
    const bytes = abiBytes(abiOf(chain, account_name))
    return {
      account_name,
      code_hash: '0'.repeat(64),
      abi_hash: createHash('sha256').update(bytes).digest('hex'),
      abi: bytes.toString('base64'),
    }
  },
  get_table_by_scope(chain, body) {
    const rows = rowsOf(chain, body, ({ scope }) => nameToBigInt(scope), body)
    const counted = new Map<string, { scope: string; count: number; [field: string]: unknown }>()
    for (const { contract, scope, table } of rows) {
      const count = (counted.get(`${scope} ${table}`)?.count ?? 0) + 1
      counted.set(`${scope} ${table}`, { code: contract, scope, table, payer: contract, count })
    }
    const tables = [...counted.values()]
    return { rows: tables.slice(0, Number(body.limit ?? 10)), more: tables[Number(body.limit ?? 10)]?.scope ?? '' }
  },
  get_table_rows(chain, body) {
    const abi = abiOf(chain, body.code)
    if (!abi?.tables?.some(({ name }) => name === body.table))
      throw refusal('contract_table_query_exception', `Table ${body.table} is not specified in the ABI`)
    const all = rowsOf(chain, body, ({ key }) => key, body).filter(
      ({ scope }) => nameToBigInt(scope) === keyOf(body.scope, 0n),
    )
    const limit = Number(body.limit ?? 10)
    const rows = all.slice(0, limit).map(({ contract, table, values }) => {
      const data = body.json ? named(abi, table, values) : valueBytes(abi, table, values).toString('hex')
      return body.show_payer ? { data, payer: contract } : data
    })
    return { rows, more: all.length > limit, next_key: all[limit]?.key.toString() ?? '' }
  },
  get_currency_balance: (chain, { code, account, symbol }) =>
    rowsOf(chain, { code, table: 'accounts' }, ({ key }) => key, { lower_bound: symbol, upper_bound: symbol }).flatMap(
      ({ scope, values }) => (scope === account ? values : []),
    ),
  get_currency_stats(chain, { code, symbol }) {
    const [row] = rowsOf(chain, { code, table: 'stat' }, ({ key }) => key, { lower_bound: symbol, upper_bound: symbol })
    return row ? { [String(symbol)]: named(TOKEN_ABI, 'stat', row.values) } : {}
  },
  push_transaction: push,
  send_transaction: push,
  send_transaction2: (chain, { transaction }) => push(chain, transaction as unknown as Body),
}

export function answerRpc(chain: DevChain, path: string, text: string): { status: number; body: unknown } {
  try {
    const method = path.replace('/v1/chain/', '')
    if (!Object.hasOwn(METHODS, method)) throw refusal('exception', 'Unknown Endpoint', 404)
    return { status: 200, body: METHODS[method]?.(chain, JSON.parse(text || '{}')) }
  } catch (error) {
    const { status = 500, name } = error as Error & { status?: number }
    const message = messageOf(error)
    return {
      status,
      body: {
        code: status,
        message,
        error: {
          code: 0,
          name: name === 'Error' ? 'eosio_assert_message_exception' : name,
          what: message,
          details: [{ message }],
        },
      },
    }
  }
}
