import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { text } from 'node:stream/consumers'
import { type WebSocket, WebSocketServer } from 'ws'
import { ContractAbi, decodeToValue } from '../antelope/contract-abi.js'
import { SHIP_ABI } from './abis.js'
import { DEV_CHAIN_ID, type DevBlock, type DevChain } from './dev-chain.js'
import { answerRpc } from './dev-rpc.js'
import { blockBytes, deltaBytes, encode, traceBytes } from './wire.js'

export interface DevNode {
  shipUrl: string
  rpcUrl: string
  close(): void
}

interface Reading {
  start_block_num: number
  end_block_num: number
  max_messages_in_flight: number
  have_positions: { block_num: number; block_id: string }[]
  irreversible_only: boolean
  fetch_block: boolean
  fetch_traces: boolean
  fetch_deltas: boolean
}

/** Serves a dev chain as a node would, on a loopback port: State History over a websocket, and the chain API. */
export async function startDevNode(chain: DevChain): Promise<DevNode> {
  const server = createServer(async (request, response) => {
    const { status, body } = answerRpc(chain, request.url ?? '', await text(request).catch(() => ''))
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body))
  })
  const sockets = new WebSocketServer({ server }).on('connection', (socket) => serveShip(chain, socket))
  chain.setMaxListeners(0)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const address = `127.0.0.1:${(server.address() as AddressInfo).port}`
  return {
    shipUrl: `ws://${address}`,
    rpcUrl: `http://${address}`,
    close() {
      for (const socket of sockets.clients) socket.terminate()
      server.close().closeAllConnections()
    },
  }
}

function serveShip(chain: DevChain, socket: WebSocket): void {
  const decodeRequest = ContractAbi.fromDefinition(SHIP_ABI).type('request')
  const position = (block: DevBlock | undefined) => block && { block_num: block.num, block_id: block.id }
  const send = (type: string, result: object): void =>
    socket.send(
      encode(SHIP_ABI, 'result', [
        type,
        { head: position(chain.head), last_irreversible: position(chain.block(chain.irreversible)), ...result },
      ]),
    )
  let reading: Reading | undefined
  const pump = (): void => {
    for (; reading && reading.max_messages_in_flight > 0; reading.max_messages_in_flight--) {
      const num = reading.start_block_num
      if (num >= reading.end_block_num || num > (reading.irreversible_only ? chain.irreversible : chain.head.num))
        return
      const block = chain.block(num)
      const part = (wanted: boolean, bytes: (block: DevBlock) => Buffer): Buffer | undefined =>
        wanted && block ? bytes(block) : undefined
      send('get_blocks_result_v0', {
        this_block: position(block),
        prev_block: position(chain.block(num - 1)),
        block: part(reading.fetch_block, blockBytes),
        traces: part(reading.fetch_traces && num > 1, traceBytes),
        deltas: part(reading.fetch_deltas, deltaBytes),
      })
      reading.start_block_num++
    }
  }
  const goBackTo = ({ num }: { num: number }): void => {
    if (reading) reading.start_block_num = Math.min(reading.start_block_num, num)
  }
  const onBlock = (block: DevBlock): void => {
    goBackTo(block)
    pump()
  }
  chain.on('block', onBlock)
  socket.on('error', () => {}).on('close', () => chain.off('block', onBlock))
  socket.on('message', (message: Buffer) => {
    const [type, request] = (decodeToValue(decodeRequest, message) ?? []) as [
      string,
      Reading & { num_messages: number },
    ]
    const [begin, end] = [chain.first, chain.head.num + 1]
    if (type === 'get_status_request_v0') {
      send('get_status_result_v0', {
        trace_begin_block: begin,
        trace_end_block: end,
        chain_state_begin_block: begin,
        chain_state_end_block: end,
        chain_id: DEV_CHAIN_ID,
      })
    } else if (type === 'get_blocks_request_v0') {
      reading = request
      for (const { block_num: num, block_id } of request.have_positions)
        if (chain.block(num)?.id !== block_id.toLowerCase()) goBackTo({ num })
    } else if (type && reading) {
      reading.max_messages_in_flight += request.num_messages
    } else {
      socket.terminate()
    }
    pump()
  })
  socket.send(JSON.stringify(SHIP_ABI))
}
