// What the indexer is measured against. Each gives blocks a second.
import { once } from 'node:events'
import { createReadStream, createWriteStream } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import pg from 'pg'
import { from as copyFrom, to as copyTo } from 'pg-copy-streams'
import WebSocket from 'ws'
import { ShipProtocol } from '../dist/antelope/ship/protocol.js'

async function readBlocks(node, last, prepare) {
  const socket = new WebSocket(node.shipUrl)
  const abi = String((await once(socket, 'message'))[0])
  const [protocol, onMessage] = [ShipProtocol.from(abi), await prepare(abi)]
  const startedAt = performance.now()
  socket.send(
    protocol.blocksRequest({
      first: 1,
      end: last + 1,
      credits: 64,
      have: [],
      irreversibleOnly: false,
      block: true,
      traces: true,
      deltas: true,
    }),
  )
  await new Promise((resolve) => {
    let count = 0
    socket.on('message', (message) => {
      onMessage(message)
      if (++count === last) resolve()
      else if (count % 16 === 0) socket.send(protocol.ack(16))
    })
  })
  socket.terminate()
  return (last * 1000) / (performance.now() - startedAt)
}

export const drain = (node) => readBlocks(node, node.head, () => () => {})

/** Hyperion's decoder, on one thread and storing nothing. */
export function abieos(node, last, contracts) {
  return readBlocks(node, last, async (abi) => {
    const decoder = createRequire(import.meta.url)('@eosrio/node-abieos').Abieos.getInstance()
    decoder.loadAbi('0', abi)
    for (const account_name of contracts) {
      const answer = await (
        await fetch(`${node.rpcUrl}/v1/chain/get_raw_abi`, { method: 'POST', body: JSON.stringify({ account_name }) })
      ).json()
      if (answer.abi) decoder.loadAbiHex(account_name, Buffer.from(answer.abi, 'base64').toString('hex'))
    }
    return (message) => {
      const [, { traces, deltas }] = decoder.binToJson('0', 'result', message)
      for (const [, { action_traces }] of traces ? decoder.hexToJson('0', 'transaction_trace[]', traces) : []) {
        for (const [, { receiver, act }] of action_traces) {
          if (receiver === act.account && contracts.includes(receiver))
            decoder.hexToJson(receiver, decoder.getTypeForAction(receiver, act.name), act.data)
        }
      }
      for (const [, { name, rows }] of deltas ? decoder.hexToJson('0', 'table_delta[]', deltas) : []) {
        for (const { data } of name === 'contract_row' ? rows : []) {
          const [, { code, table, value }] = decoder.hexToJson('0', name, data)
          if (contracts.includes(code)) decoder.hexToJson(code, decoder.getTypeForTable(code, table), value)
        }
      }
    }
  })
}

/** Takes the rows out of an indexed database, and times their COPY back into it on one connection. */
export async function copy(url, folder, blocks) {
  const tables = ['blocks', 'transactions', 'internal.actions', 'internal.account_blocks', 'table_deltas', 'table_rows']
  const client = new pg.Client(url)
  await client.connect()
  for (const table of tables)
    await pipeline(
      client.query(copyTo(`COPY (TABLE ${table}) TO STDOUT (FORMAT binary)`)),
      createWriteStream(join(folder, table)),
    )
  await client.query(`TRUNCATE ${tables}`)
  await client.query('CHECKPOINT')
  const startedAt = performance.now()
  for (const table of tables)
    await pipeline(
      createReadStream(join(folder, table)),
      client.query(copyFrom(`COPY ${table} FROM STDIN (FORMAT binary)`)),
    )
  await client.end()
  return (blocks * 1000) / (performance.now() - startedAt)
}
