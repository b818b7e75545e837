import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { Serialize } from 'eosjs'
import WebSocket, { WebSocketServer } from 'ws'
import { DevChain } from '../../../src/devchain/dev-chain.js'
import { answerRpc } from '../../../src/devchain/dev-rpc.js'
import { listen } from '../network.js'

/** Unless it is given these, eosjs makes its own for every buffer, which takes longer than most values do. */
const TEXT = { textEncoder: new TextEncoder(), textDecoder: new TextDecoder('utf-8', { fatal: true }) }

/** Reads and writes the types of an ABI by eosjs. */
export function codecOf(abiText) {
  const types = Serialize.getTypesFromAbi(Serialize.createInitialTypes(), JSON.parse(abiText))
  return {
    read: (type, array) => Serialize.getType(types, type).deserialize(new Serialize.SerialBuffer({ ...TEXT, array })),
    write(type, value) {
      const buffer = new Serialize.SerialBuffer(TEXT)
      Serialize.getType(types, type).serialize(buffer, value)
      return Buffer.from(buffer.asUint8Array())
    },
  }
}

/**
 * Stands in front of a node's SHiP. `flaws.block` and `flaws.status` may change a result in place, or return bytes to
 * send instead, or null to send nothing. They can be replaced while it runs. `flaws.abi` is the protocol to announce.
 * `flaws.later` is given the sending of each message that has a block, to call when it likes.
 */
export async function flawedShip(context, upstreamUrl, flaws = {}, server = createServer()) {
  const seen = { requests: [], statuses: 0, blocks: [] }
  const sockets = new WebSocketServer({ server }).on('connection', (client, { headers }) => {
    seen.authorization = headers.authorization
    const upstream = new WebSocket(upstreamUrl)
    const connection = {}
    let codec: ReturnType<typeof codecOf>
    for (const socket of [client, upstream])
      socket.on('error', () => {}).on('close', () => [client.close(), upstream.terminate()])
    client.on('message', (message) => {
      const [type, request] = codec.read('request', message)
      if (type === 'get_blocks_request_v0') seen.requests.push(request)
      upstream.send(message)
    })
    upstream.on('message', (message) => {
      if (!codec) {
        codec = codecOf(message.toString())
        return client.send(flaws.abi ?? message.toString())
      }
      const [type, result] = codec.read('result', message)
      const [isStatus, num] = [type.startsWith('get_status'), result.this_block?.block_num]
      if (isStatus) seen.statuses++
      else seen.blocks.push(num)
      const instead = isStatus ? flaws.status?.(result) : flaws.block?.(result, num, { codec, connection })
      if (instead === null) return
      const send = () => client.send(Buffer.isBuffer(instead) ? instead : codec.write('result', [type, result]))
      if (flaws.later && result.block) flaws.later(send)
      else send()
    })
  })
  const address = await listen(context, server)
  const close = () => {
    server.close()
    for (const client of sockets.clients) client.terminate()
  }
  context.onTestFinished(close)
  return { url: `ws://${address}`, flaws, seen, close }
}

/**
 * Stands in front of a node's RPC. `flaws.answer` may return a status, a body and headers to send instead; a string
 * goes as it is. It is given the call, and a function that asks the node, with any changes to the request.
 */
export function flawedRpc(context, upstreamUrl, flaws = {}) {
  return rpcFor(context, flaws, async (path, body) => {
    const answer = await fetch(upstreamUrl + path, { method: 'POST', body })
    return [answer.status, await answer.json()]
  })
}

async function rpcFor(context, flaws, askNode) {
  const calls = []
  const server = createServer(async (request, response) => {
    try {
      const sent = JSON.parse(await text(request))
      const call = { method: request.url.split('/').at(-1), ...sent }
      calls.push(call)
      const forward = (changes = {}) => askNode(request.url, JSON.stringify({ ...sent, ...changes }))
      const [status, body, headers] = (await flaws.answer?.(call, forward)) ?? (await forward())
      response.writeHead(status, headers).end(typeof body === 'string' ? body : JSON.stringify(body))
    } catch {
      response.destroy()
    }
  })
  return { url: `http://${await listen(context, server)}`, flaws, calls }
}

/** For `flaws.answer`: every nth page of rows or scopes is empty and not the last, as on Leap 3 and 4 when busy. */
export function emptyPages(every = 5, { namesNext = true } = {}) {
  let asked = 0
  return async (call, forward) => {
    if (!call.method.startsWith('get_table_') || ++asked % every !== 0) return undefined
    // With a limit of 0, the node names the place at which it would have begun.
    const [status, page] = await forward({ limit: 0 })
    return [status, page.more === true && !namesNext ? { ...page, next_key: '' } : page]
  }
}

/**
 * The RPC of a dev chain's node, which can lose its peers. From `freeze()` until `thaw()` it answers from the block and
 * the state of that moment, and accepts pushes that go nowhere. `flaws` and `calls` are as for `flawedRpc`.
 */
export async function staleRpc(context, chain, flaws = {}) {
  let view = chain
  const rpc = await rpcFor(context, flaws, async (path, body) => {
    const answer = answerRpc(view, path, body)
    return [answer.status, answer.body]
  })
  const freeze = () => {
    const { head, irreversible, blocks, ledger } = chain
    view = Object.assign(new DevChain(), { head, irreversible, blocks: new Map(blocks) })
    Object.assign(view.ledger, { state: structuredClone(ledger.state), sequence: ledger.sequence })
  }
  const thaw = () => {
    view = chain
  }
  return { ...rpc, freeze, thaw }
}
