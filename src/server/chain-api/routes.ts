import type { IncomingMessage, ServerResponse } from 'node:http'
import type { RpcClient } from '../../node/rpc/client.js'
import { NotForwarded } from '../../node/rpc/forwarder.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Api } from '../graphql/api.js'
import { readBody, send, whileConnected } from '../http.js'
import { GUARANTEES, GuaranteedPusher, PUSH_AGAIN } from './push-guarantee.js'

const READS = `
  get_info get_block get_block_info get_block_header get_block_header_state get_raw_block get_account get_abi
  get_raw_abi get_code get_code_hash get_raw_code_and_abi get_table_rows get_table_by_scope get_currency_balance
  get_currency_stats get_producers get_producer_schedule get_scheduled_transactions get_required_keys
  get_transaction_id get_transaction_status get_activated_protocol_features get_accounts_by_authorizers
  get_consensus_parameters get_finalizer_info abi_json_to_bin abi_bin_to_json compute_transaction
  send_read_only_transaction get_kv_table_rows push_ro_transaction
`
  .trim()
  .split(/\s+/)
const PUSHES = ['push_transaction', 'send_transaction', 'send_transaction2']
const STATUSES: Record<string, number> = {
  'access-denied': 401,
  'not-found': 404,
  'body-too-large': 413,
  'rate-limit-exceeded': 429,
  unavailable: 503,
  'outcome-unknown': 504,
  expired_tx_exception: 500,
}

const pushers = new WeakMap<RpcClient, GuaranteedPusher>()

/**
 * Passes the chain API's reads and pushes to the RPC endpoints. Its own errors have a node's form, which clients know.
 */
export async function serveChainApi(
  { access, settings }: Api,
  rpc: RpcClient | undefined,
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
): Promise<void> {
  const signal = whileConnected(response)
  const method = path.slice('/v1/chain/'.length)
  const isRead = READS.includes(method)
  // dfuse's clients send the header with every request.
  const asked = isRead ? undefined : request.headers['x-eos-push-guarantee']
  const guarantee = GUARANTEES.find((one) => one === asked)
  try {
    access.charge(await access.identify(request))
    if (![...READS, ...PUSHES, 'push_transactions'].includes(method)) throw new Refusal('not-found', 'Unknown Endpoint')
    if (!rpc) throw new Refusal('unavailable', 'this server has no RPC_URL')
    const body = await readBody(request, settings.MAX_BODY_BYTES)
    if (asked && !guarantee)
      throw new Refusal('invalid_http_request', 'X-Eos-Push-Guarantee is in-block or irreversible')
    if (guarantee && !PUSHES.includes(method))
      throw new Refusal('invalid_http_request', 'X-Eos-Push-Guarantee is for one transaction: push each by itself')
    const answer = await (guarantee
      ? pusherFor(rpc).push({ method, body, guarantee }, signal)
      : rpc.forwarder[isRead ? 'read' : 'push'](method, body, signal))
    send(response, answer.status, answer.body)
  } catch (error) {
    if (error instanceof Refusal) return sendError(response, STATUSES[error.code] ?? 400, error.code, error.message)
    if (!(error instanceof NotForwarded)) throw error
    const { status, message, mayHaveArrived, waitMs } = error
    if (waitMs !== undefined) response.setHeader('retry-after', Math.ceil(waitMs / 1000))
    if (isRead || !mayHaveArrived) sendError(response, status, status === 503 ? 'unavailable' : 'rpc-failed', message)
    else sendError(response, status, 'outcome-unknown', `${message}. The push may have arrived. ${PUSH_AGAIN}`)
  }
}

function sendError(response: ServerResponse, status: number, name: string, message: string): void {
  const error = { code: 0, name, what: message, details: [{ message }] }
  send(response, status, JSON.stringify({ code: status, message, error }))
}

function pusherFor(rpc: RpcClient): GuaranteedPusher {
  const pusher = pushers.get(rpc) ?? new GuaranteedPusher(rpc.forwarder)
  pushers.set(rpc, pusher)
  return pusher
}
