// A node that was just started from a snapshot: its one block holds `megabytes` of rows of one table.
import { once } from 'node:events'
import { WebSocketServer } from 'ws'
import { guestbookAbi, SHIP_ABI } from '../dist/devchain/abis.js'
import { abiBytes, encode } from '../dist/devchain/wire.js'

const { megabytes } = JSON.parse(process.argv[2])
const [BLOCK, ROW_BYTES] = [1000, 250]
const abi = guestbookAbi('message')
const present = (type, value) => ({ present: true, data: encode(SHIP_ABI, type, [`${type}_v0`, value]) })
const account = (name, abi) =>
  present('account', { name, creation_date: '2026-01-01T00:00:00.000', abi: abiBytes(abi) })
const entry = (id) =>
  present('contract_row', {
    code: 'guestbook',
    scope: 'guestbook',
    table: 'entries',
    primary_key: id,
    payer: 'guestbook',
    value: encode(abi, 'entries', { id, author: 'alice', message: String(id).padEnd(ROW_BYTES - 63, '.') }),
  })

const rows = Math.ceil((megabytes * 2 ** 20) / ROW_BYTES)
const deltas = encode(SHIP_ABI, 'table_delta[]', [
  ['table_delta_v0', { name: 'account', rows: [account('eosio'), account('guestbook', abi)] }],
  ['table_delta_v0', { name: 'contract_row', rows: Array.from({ length: rows }, (_, id) => entry(id)) }],
])
const head = { block_num: BLOCK, block_id: BLOCK.toString(16).padStart(8, '0').padEnd(64, 'a') }
const result = (type, fields) => encode(SHIP_ABI, 'result', [type, { head, last_irreversible: head, ...fields }])
const answers = [
  result('get_status_result_v0', {
    trace_begin_block: 0,
    trace_end_block: 0,
    chain_state_begin_block: BLOCK,
    chain_state_end_block: BLOCK + 1,
    chain_id: 'b'.repeat(64),
  }),
  result('get_blocks_result_v0', { this_block: head, deltas }),
]

const server = new WebSocketServer({ host: '127.0.0.1', port: 0 }).on('connection', (socket) => {
  socket.on('error', () => {}).on('message', ([request]) => answers[request] && socket.send(answers[request]))
  socket.send(JSON.stringify(SHIP_ABI))
})
await once(server, 'listening')
process.send({ shipUrl: `ws://127.0.0.1:${server.address().port}`, head: BLOCK, rows, bytes: deltas.length })
