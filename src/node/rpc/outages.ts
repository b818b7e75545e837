import { wordsIn } from './answers.js'
import { Outage } from './errors.js'
import { NoAnswer, type RpcAnswer, type RpcTransport } from './transport.js'

/** An outage that lasts until a setting of shipgraph or of the node is changed. */
export class Misconfigured extends Outage {}

export const CHECK_THE_NODE =
  'check that the node runs, and that RPC_URL and RPC_URL_BACKUP give its http-server-address'

export const SHIP_PORT = new Misconfigured(
  'it is a State History (SHiP) port, and not the chain API',
  "give RPC_URL the node's http-server-address and SHIP_WS_URL its state-history-endpoint: they may be swapped",
)

/** Says why something is not a node's answer, in the words of whoever gave it, and what mends that. */
export function outageOf(transport: RpcTransport, method: string, answer: RpcAnswer | NoAnswer): Outage {
  if (answer instanceof NoAnswer) return new Outage(answer.message, CHECK_THE_NODE)
  const { status, json } = answer
  const words = transport.redact(wordsIn(answer))
  const form = status < 300 && json === undefined ? ' with a body that is not JSON' : ''
  const reason = `it answered ${status} to ${method}${form}${words && `: ${words}`}`
  if (/disallowed http host/i.test(words)) {
    return new Misconfigured(
      `${reason} (its http-alias does not list ${transport.host})`,
      `start the node with --http-alias ${transport.host}, or put its IP address, such as 127.0.0.1, in the URL`,
    )
  }
  if (status === 426 || /websocket handshake/i.test(words)) return SHIP_PORT
  if (status === 404)
    return new Misconfigured(reason, "enable the node's chain_api_plugin, and give its URL without /v1/chain")
  if (status === 401 || status === 403) return new Outage(reason, 'check the key in the URL, and what it may call')
  if (status === 429) return new Outage(reason, 'lower RPC_CONCURRENCY, or add an endpoint to RPC_URL_BACKUP')
  return new Outage(reason, CHECK_THE_NODE)
}

/** A websocket server may also meet a POST by closing the connection, or with a bare status. */
export const mayBeShipPort = (answer: RpcAnswer | NoAnswer): boolean =>
  answer instanceof NoAnswer
    ? answer.kind === 'cut off'
    : answer.json === undefined && [400, 404, 405].includes(answer.status)
