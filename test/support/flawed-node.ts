import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { Serialize } from 'eosjs'
import WebSocket, { WebSocketServer } from 'ws'

/** Reads and writes the types of an ABI by eosjs. */
export function codecOf(abiText) {
  const types = Serialize.getTypesFromAbi(Serialize.createInitialTypes(), JSON.parse(abiText))
  return {
    read: (type, array) => Serialize.getType(types, type).deserialize(new Serialize.SerialBuffer({ array })),
    write(type, value) {
      const buffer = new Serialize.SerialBuffer()
      Serialize.getType(types, type).serialize(buffer, value)
      return Buffer.from(buffer.asUint8Array())
    },
  }
}

async function listen({ onTestFinished }, server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  return `127.0.0.1:${server.address().port}`
}

/**
 * Stands in front of a node's SHiP. `flaws.block` and `flaws.status` may change a result in place, or return bytes to
 * send instead, or null to send nothing. They can be replaced while it runs. `flaws.abi` is the protocol to announce.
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
      if (instead !== null) client.send(Buffer.isBuffer(instead) ? instead : codec.write('result', [type, result]))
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

/** Stands in front of a node's RPC. `flaws.answer` may return a status, a body and headers to send instead. */
export async function flawedRpc(context, upstreamUrl, flaws = {}) {
  const calls = []
  const server = createServer(async (request, response) => {
    try {
      const body = await text(request)
      const call = { method: request.url.split('/').at(-1), ...JSON.parse(body) }
      calls.push(call)
      const forward = async () => {
        const answer = await fetch(upstreamUrl + request.url, { method: 'POST', body })
        return [answer.status, await answer.json()]
      }
      const [status, json, headers] = (await flaws.answer?.(call, forward)) ?? (await forward())
      response.writeHead(status, headers).end(JSON.stringify(json))
    } catch {
      response.destroy()
    }
  })
  return { url: `http://${await listen(context, server)}`, flaws, calls }
}
