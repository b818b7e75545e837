import type { IncomingMessage, ServerResponse } from 'node:http'
import { type RpcClient, RpcUnavailable } from '../../node/rpc-client.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Api } from '../api.js'
import { readBody, send, whileConnected } from '../http.js'
import { pushWithGuarantee } from './push-guarantee.js'

const READS =
  `get_info get_block get_block_info get_block_header get_block_header_state get_raw_block get_account get_abi get_raw_abi get_code
  get_code_hash get_raw_code_and_abi get_table_rows get_table_by_scope get_currency_balance get_currency_stats get_producers get_producer_schedule
  get_scheduled_transactions get_required_keys get_transaction_id get_transaction_status get_activated_protocol_features get_accounts_by_authorizers
  get_consensus_parameters get_finalizer_info abi_json_to_bin abi_bin_to_json compute_transaction send_read_only_transaction`.split(
    /\s+/,
  )
const PUSHES = ['push_transaction', 'send_transaction', 'send_transaction2']
const STATUSES: Record<string, number> = {
  'access-denied': 401,
  'not-found': 404,
  'body-too-large': 413,
  'rate-limit-exceeded': 429,
  unavailable: 503,
  expired_tx_exception: 500,
}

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
  const guarantee = request.headers['x-eos-push-guarantee']
  try {
    access.charge(await access.identify(request))
    if (![...READS, ...PUSHES, 'push_transactions'].includes(method)) throw new Refusal('not-found', 'Unknown Endpoint')
    if (!rpc) throw new Refusal('unavailable', 'this server has no RPC_URL')
    const body = await readBody(request, settings.MAX_BODY_BYTES)
    const isGuaranteed = guarantee !== undefined && !READS.includes(method)
    if (isGuaranteed && (!PUSHES.includes(method) || (guarantee !== 'in-block' && guarantee !== 'irreversible'))) {
      throw new Refusal(
        'invalid_http_request',
        'X-Eos-Push-Guarantee is in-block or irreversible, and for one transaction',
      )
    }
    const answer = isGuaranteed
      ? await pushWithGuarantee(rpc, path, body, guarantee === 'irreversible', signal)
      : await rpc.forward(path, body, signal)
    send(response, answer.status, answer.body)
  } catch (error) {
    const refusal = error instanceof RpcUnavailable ? new Refusal('unavailable', 'no RPC endpoint answers') : error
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
