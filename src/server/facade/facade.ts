import type { IncomingMessage, ServerResponse } from 'node:http'
import { NodeError, type RpcClient, RpcUnavailable } from '../../node/rpc-client.js'
import { UsageError } from '../../runtime/errors.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Api } from '../api.js'
import { readBody, send, whileConnected } from '../http.js'
import { GUARANTEES, GuaranteedPusher } from './push-guarantee.js'

const READS =
  `get_info get_block get_block_info get_block_header get_block_header_state get_raw_block get_account get_abi get_raw_abi get_code
  get_code_hash get_raw_code_and_abi get_table_rows get_table_by_scope get_currency_balance get_currency_stats get_producers get_producer_schedule
  get_scheduled_transactions get_required_keys get_transaction_id get_transaction_status get_activated_protocol_features get_accounts_by_authorizers
  get_consensus_parameters get_finalizer_info abi_json_to_bin abi_bin_to_json compute_transaction send_read_only_transaction
  get_kv_table_rows push_ro_transaction`.split(/\s+/)
const PUSHES = ['push_transaction', 'send_transaction', 'send_transaction2']
const STATUSES: Record<string, number> = {
  'access-denied': 401,
  'not-found': 404,
  'body-too-large': 413,
  'rate-limit-exceeded': 429,
  unavailable: 503,
  expired_tx_exception: 500,
}

const pushers = new WeakMap<RpcClient, GuaranteedPusher>()

/** Passes the chain API's reads and pushes to the RPC endpoints. Its own errors have a node's form, which clients know. */
export async function serveChainApi(
  { access, settings }: Api,
  rpc: RpcClient | undefined,
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
): Promise<void> {
  const signal = whileConnected(response)
  const method = path.slice('/v1/chain/'.length)
  // dfuse's clients send the header with every request.
  const asked = READS.includes(method) ? undefined : request.headers['x-eos-push-guarantee']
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
      ? pusherFor(rpc).push({ path, body, guarantee }, signal)
      : rpc.forward(path, body, signal))
    send(response, answer.status, answer.body)
  } catch (error) {
    // A UsageError: all endpoints are of another chain. The log has the details, which are not for clients.
    const isAway = [RpcUnavailable, NodeError, UsageError].some((kind) => error instanceof kind)
    const refusal = isAway ? new Refusal('unavailable', 'no RPC endpoint answers') : error
    if (!(refusal instanceof Refusal)) throw error
    const { code: name, message } = refusal
    const status = STATUSES[name] ?? 400
    send(
      response,
      status,
      JSON.stringify({ code: status, message, error: { code: 0, name, what: message, details: [{ message }] } }),
    )
  }
}

function pusherFor(rpc: RpcClient): GuaranteedPusher {
  const pusher = pushers.get(rpc) ?? new GuaranteedPusher(rpc)
  pushers.set(rpc, pusher)
  return pusher
}
